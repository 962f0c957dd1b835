"""Programs written against a release keep working. Each JSON file here pins one release."""

import json
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import leastbias as lb
from support import interface

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))]


def broken_calls(old, new):
    """Return why a call that fitted the parameters `old` might not fit `new`, or None."""
    old, new = old.split(), new.split()

    def by_position(words):
        stars = [k for k, word in enumerate(words) if word.startswith("*")]
        return [word.rstrip("=") for word in words[: min(stars, default=len(words))]]

    if by_position(new)[: len(by_position(old))] != by_position(old):
        return "the order changed"
    for word in old:
        if word != "*" and word not in new and f"{word}=" not in new:
            return f"{word} is gone or now required"
    for word in new:
        if not word.endswith("=") and not word.startswith("*") and word not in old:
            return f"{word} is new and required"
    return None


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a b= * c=", True),
        ("a= b= d= c= **more", True),
        ("b= a= * c=", False),
        ("a * b= c=", False),
        ("a b= * c", False),
        ("a b= * c= d", False),
        ("a b=", False),
    ],
)
def test_the_comparison_of_parameters(new, fits):
    assert (broken_calls("a b= * c=", new) is None) == fits


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_imports_and_takes_the_same_calls(release):
    faults = {}
    for name, old in release["names"].items():
        try:
            value = pkgutil.resolve_name(name)
        except (ImportError, AttributeError) as error:
            faults[name] = repr(error)
            continue
        if old is not None and (fault := broken_calls(old, interface.parameters(value))):
            faults[name] = fault
    assert not faults


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_takes_the_same_flags(release):
    commands = {key.split()[0] for key in release["flags"]}
    now = {f"{c} {flag}": about for c in commands for flag, about in interface.flags(c).items()}
    for key, old in release["flags"].items():
        assert now[key]["words"] == old["words"], key
        assert not now[key]["choices"] or {*old["choices"]} <= {*now[key]["choices"]}, key
    required = [{k for k, v in table.items() if v["required"]} for table in (now, release["flags"])]
    assert required[0] <= required[1]


def test_old_paths_work_in_a_fresh_interpreter_in_every_form_of_import():
    script = """
from leastbias.systems.custom.system import System
from leastbias.systems.vortices import *
from leastbias import observing
import leastbias.adaptive
import leastbias as lb
assert (System, PointVortices, observing.observe) == (lb.System, lb.PointVortices, lb.observe)
assert leastbias.adaptive.Controller is lb.Controller
assert lb.systems.vortices.PointVortices is PointVortices
lb.correct
assert lb.model.Model is lb.Model and lb.model.DEFAULT_MEMBERS == 256
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)


def test_what_a_user_pickled_finds_its_class():
    assert pickle.loads(b"cleastbias.observables\nVocabulary\n((VH\nttR.").integrals == ("H",)


def test_a_name_that_was_never_released_is_still_an_import_error():
    with pytest.raises(ImportError):
        from leastbias.simulation import correct  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        import leastbias.systems.nothing  # noqa: F401


def test_a_system_written_on_the_released_base_class_runs():
    from leastbias.systems.base import Dynamical

    inner, orders = lb.PointVortices([1, -1, 1]), []

    def stepper(self, options, threads):
        orders.append(options.order)
        return inner.stepper(options, threads)

    released = ("states", "integrals", "draw_prior", "walk", "divergence", "kept", "variables")
    data = ("vocabulary", "state_shape", "state_variable", "default_dt", "usual_observables")
    members = {name: getattr(inner, name) for name in (*released, "coordinates", "settings", *data)}
    system = type("Own", (Dynamical,), members | {"stepper": stepper})()

    start = inner.uniform(2, seed=1)
    own, usual = (lb.simulate(s, start, duration=0.1, order=4, seed=1) for s in (system, inner))
    assert own.identical(usual)
    assert orders == [4]
    assert isinstance(inner, Dynamical)
    with pytest.raises(lb.InputError, match="no finite integral"):
        lb.metropolis(system, {"H": 100}, samples=32)
