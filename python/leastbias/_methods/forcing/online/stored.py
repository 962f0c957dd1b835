"""Marks the parts of a fit that a checkpoint keeps, and says what each is."""

import dataclasses
from typing import Any


def variable(meaning: str, *dimensions: str, **options: Any) -> Any:
    """Return a field of a dataclass. One with no dimensions is a number of Python's."""
    return dataclasses.field(metadata={"meaning": meaning, "dimensions": dimensions}, **options)
