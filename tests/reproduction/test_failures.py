"""A failure in `leastbias reproduce` costs only the sections that depend on it."""

import html
import json
from types import SimpleNamespace

import pytest

import leastbias as lb
from leastbias.cli import main, reproduce
from leastbias.reproduction import drawing
from leastbias.reproduction.report import Picture, Section
from leastbias.reproduction.stage import Stage
from leastbias.reproduction.verdicts import Claim, between


def inverse(*, x):
    return 1 / x


def stage(name, xs, **options):
    return Stage(name, inverse, {"x": xs}, {}, 1.0, **options)


def sound_section(results, scale):
    return Section("Sound", [], [Claim("It is small.", [between("", 0.5, 0.01, 0, 1)])], [])


def raising_section(results, scale):
    raise ValueError("no <table>")


def undrawable_section(results, scale):
    figure, axes = drawing.panels(1, 1, height=0.5)
    axes[0, 0].set_title(r"$\nonsense$")
    return Section("Undrawable", [], [], [Picture("picture", "", figure)])


def experiment(*stages, section=sound_section):
    return SimpleNamespace(stages=lambda scale: list(stages), section=section)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    sweep = lb.sweep
    monkeypatch.setattr(lb, "sweep", lambda *a, **k: sweep(*a, **k | {"executor": "serial"}))

    def run(experiments, *flags):
        monkeypatch.setattr(reproduce, "EXPERIMENTS", experiments)
        status = main(["reproduce", f"--out={tmp_path}", "--quiet", *flags])
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("broken", "reason"),
    [
        (experiment(stage("own", [0, 1])), "1 of 2 points failed; at x = 0: ZeroDivisionError"),
        (experiment(stage("own", [0])), "in stage 'own', every point failed"),
        (experiment(stage("own", [1], inputs=lambda results: results["no"])), "KeyError: 'no'"),
        (experiment(section=raising_section), "ValueError: no <table>"),
        (experiment(section=undrawable_section), "nonsense"),
    ],
)
def test_the_report_is_written_and_says_what_failed(broken, reason, command, tmp_path):
    status, printed, errors = command({"broken": broken, "later": experiment(stage("next", [1]))})
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert status == 1
    assert html.escape(reason) in page
    assert reason in errors
    assert "the experiment 'broken' failed" in errors
    assert "It is small." in page
    assert "It is small." in printed


def test_a_shared_point_costs_only_the_experiments_that_use_it(command, tmp_path):
    experiments = {
        "first": experiment(stage("shared", [0, 1]), stage("dependent", [1])),
        "second": experiment(stage("shared", [0])),
        "spared": experiment(stage("shared", [1, 2]), stage("independent", [1])),
    }
    status, printed, _ = command(experiments, "--json")
    answer = json.loads(printed)
    assert status == 1
    assert list(answer["failures"]) == ["first", "second"]
    assert [claim["experiment"] for claim in answer["claims"]] == ["spared"]
    assert {path.parent.name for path in tmp_path.glob("data/*/*.nc")} == {"shared", "independent"}


def test_a_folder_that_cannot_be_used_still_stops_the_command(command, tmp_path):
    (tmp_path / "data" / "own" / "sweep.nc").mkdir(parents=True)
    status, _, errors = command({"one": experiment(stage("own", [1]))})
    assert status == 2
    assert "sweep.nc" in errors
