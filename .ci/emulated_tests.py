"""Run pytest in this process, once it is certain to use the emulated AVX-512 kernels."""

import sys
from pathlib import Path

import pytest

from leastbias import _core


def main(package: str, *arguments: str) -> int:
    if not Path(_core.__file__).resolve().is_relative_to(Path(package).resolve()):
        sys.exit(f"the core came from {_core.__file__}, not from the emulated build in {package}")
    if _core.instruction_set() != "avx512":
        sys.exit(f"the kernels in use are {_core.instruction_set()}, not the emulated avx512")
    return pytest.main(["-q", *arguments])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
