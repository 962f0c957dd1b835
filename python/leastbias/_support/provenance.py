"""The attributes in which a result says how it was made."""

import json
from collections.abc import Mapping
from typing import Any

from leastbias import __version__, _core


def attributes(kind: str, seed: int, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return what every result records about how it was made."""
    return {
        "kind": kind,
        "seed": seed,
        "settings": json.dumps(settings),
        "leastbias_version": __version__,
        "instruction_set": _core.instruction_set(),
    }


def settings_of(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that `attributes` recorded, or none for data from elsewhere."""
    try:
        settings = json.loads(attrs["settings"])
    except (KeyError, TypeError, ValueError):
        return {}
    return settings if isinstance(settings, dict) else {}


def carried_on(attrs: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return a continued run's attributes, with each version and instruction set that took part."""
    now = attributes(attrs["kind"], int(attrs["seed"]), settings)
    for name in ("leastbias_version", "instruction_set"):
        now[name] = ", ".join(dict.fromkeys([*attrs[name].split(", "), now[name]]))
    return now
