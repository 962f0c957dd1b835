"""How near the learned model comes to the full one.

    python benchmarks/learned_model.py --cache DIR [CASE ...]

Each case has 960 members of the full model. Three disjoint sets of 192, and three of 64, are fitted
at the defaults, and each fit is judged on 768 members that it did not see. Runs and results are
kept in the cache, so a stopped benchmark carries on; delete a JSON file to fit again. It takes
about an hour of one core.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
from full_model import CASES, MEMBERS, reference

import leastbias as lb
from leastbias._methods.vortices.learning.motion import FIELDS
from leastbias._support import checks

BATCHES = range(15, 30)  # the defaults were chosen on earlier ones
JUDGES, FITS = 12, 3


def learned(name: str, batches: int, fit: int, field: str, cache: Path) -> dict:
    path = cache / f"{name}_{field}_{batches * MEMBERS}_{fit}.json"
    if not path.exists():
        own = BATCHES[fit * batches : (fit + 1) * batches]
        others = [k for k in BATCHES if k not in own][-JUDGES:]
        fitted, unseen = reference(name, own, cache), reference(name, others, cache)
        began = time.process_time()
        model = lb.learn(CASES[name].small(), fitted, held_out=unseen, field=field, seed=fit)
        assert model.report is not None
        result = model.report.stored() | {"seconds": time.process_time() - began}
        path.write_text(json.dumps(result))
    return json.loads(path.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--field", choices=FIELDS, default=FIELDS[0])
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    for name in [checks.choice("case", name, CASES) for name in arguments.cases or CASES]:
        for batches in (3, 1):
            results = [
                learned(name, batches, fit, arguments.field, arguments.cache) for fit in range(FITS)
            ]
            tables, parameters = (
                pd.concat(pd.DataFrame.from_dict(result[key], "tight") for result in results)
                for key in ("table", "parameters")
            )
            print(f"\n{name}, fitted on {batches * MEMBERS} members: the worst of {FITS} fits")
            print(tables.groupby(level=0, sort=False).max().to_string(float_format="{:.3f}".format))
            spread = parameters.groupby(level=0, sort=False).agg(
                mean=("value", "mean"), scatter=("value", "std"), stated=("standard_error", "mean")
            )
            print(spread.to_string(float_format="{:.3g}".format))
            speed_up = min(result["speed_up"]["learned"] for result in results)
            seconds = np.max([result["seconds"] for result in results])
            print(f"speed-up {speed_up:.0f}; {seconds:.0f} CPU seconds in learn", flush=True)


if __name__ == "__main__":
    main()
