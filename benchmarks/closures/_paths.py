"""Where the truths and their summaries lie. Importing this makes the examples importable."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
RUNS = ROOT / "out" / "truths"  # large, and not committed
OBSERVED = ROOT / "examples" / "observations"  # the means of one truth
SUMMARIES = Path(__file__).resolve().parent / "summaries"  # what is scored against, from another

sys.path.insert(0, str(ROOT / "examples"))


def save(path: Path, **arrays: Any) -> None:
    """Write the file whole or not at all, so that a killed run can carry on."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{os.getpid()}.npz")
    np.savez_compressed(partial, allow_pickle=False, **arrays)
    partial.replace(path)


def save_means(name: str, command: str, means: dict[str, Any]) -> None:
    digits = np.vectorize(lambda value: float(f"{value:.5g}"))
    rounded = {key: digits(np.asarray(values)).tolist() for key, values in means.items()}
    text = json.dumps({"command": f"benchmarks/closures/{command}", "means": rounded})
    (OBSERVED / f"{name}.json").write_text(text + "\n")
