"""Brings the attributes of a file from an earlier release up to date, as it is read.

Each step leaves a current file as it is.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any

Document = dict[str, Any]


def migrated(attrs: Mapping[str, Any]) -> dict[str, Any]:
    updated = dict(attrs)
    for kinds, attribute, step in _STEPS:
        if str(attrs.get("kind")) in kinds and attribute in attrs:
            document = json.loads(updated[attribute])
            if step(document):
                updated[attribute] = json.dumps(document)
    return updated


def _forcing_has_no_field(settings: Document) -> bool:
    """Until 0.3.0, a driven model's forcing named a field of the vortices' thermostat."""
    forcing = settings.get("thermostat") or {}
    return "spread" in forcing and forcing.pop("field", None) is not None


def _search_has_a_number(journal: Document) -> bool:
    """0.2.0 named itself in place of its search, which was the first."""
    if journal["request"].get("leastbias version") != "0.2.0":
        return False
    del journal["request"]["leastbias version"]
    journal["request"]["version of the search"] = 1
    return True


def _duration_left_out_the_spin_up(journal: Document) -> bool:
    """A fit that began with the whole spin-up, and a duration on top, must carry on with both."""
    if "bounds_all" in journal:
        return False
    journal["bounds_all"] = False
    return True


_STEPS: list[tuple[tuple[str, ...], str, Callable[[Document], bool]]] = [
    (("run", "model"), "settings", _forcing_has_no_field),
    (("unfinished_fit", "model"), "journal", _search_has_a_number),
    (("unfinished_fit", "model"), "journal", _duration_left_out_the_spin_up),
]
