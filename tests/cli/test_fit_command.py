"""`leastbias fit`, from files to printed results."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from leastbias import maxent
from leastbias.cli import main


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("samples.csv").write_text("x,w,logw\n2,1,0\n4,0.006737946999085467,-5\n9,0,-inf\n")
    Path("observed.csv").write_text("observable,value\nx,2.5\n")


@pytest.fixture
def fit(capsys):
    def run(*options):
        assert main(["fit", "samples.csv", "observed.csv", "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("prior", [("--weights", "w"), ("--log-weights", "logw")])
def test_closed_form_and_written_weights(fit, prior):
    result = fit(*prior, "--out", "weights.csv", "--average", "w")
    assert result["multipliers"]["x"] == pytest.approx(-1.950694, abs=1e-6)
    assert result["averages"]["w"] == pytest.approx(0.75 + 0.25 * np.exp(-5))
    assert result["effective_samples"] == pytest.approx(1.6)
    written = pd.read_csv("weights.csv")
    assert written["weight"].tolist() == pytest.approx([0.75, 0.25, 0])
    assert np.exp(written["log_weight"]).tolist() == pytest.approx([0.75, 0.25, 0])


def test_sigma_and_strength(fit):
    Path("observed.csv").write_text("observable,value,sigma\nx,2.5,0.5\n")
    result = fit("--weights", "w", "--strength", "4")
    assert result["multipliers"]["x"] == pytest.approx(-0.466331, abs=1e-6)
    assert result["chi_squared_after"] == pytest.approx((0.466331 / 0.5) ** 2, abs=1e-5)


def test_bounds_in_a_table(fit, capsys):
    Path("samples.csv").write_text("face\n1\n2\n3\n4\n5\n6\n")
    Path("observed.csv").write_text("observable,value,lower,upper\nface,,4.5,\n")
    assert fit()["observed"] == {"face": [4.5, None]}
    assert main(["fit", "samples.csv", "observed.csv"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[2].split()[:6] == ["face", ">=", "4.5", "3.5", "4.5", "-0.37105"]


def test_options_reach_the_solver(fit):
    under = np.repeat([0.0, -1], 200)
    table = pd.DataFrame({"x": np.random.default_rng(0).normal(size=400) - under, "push": under})
    table.to_csv("samples.csv", index=False)
    Path("observed.csv").write_text("observable,value,sigma\nx,0.7,0.2\n")
    options = "--sampled-under x push --error-model laplace --cross-validate samples --batches 10"
    result = fit(*options.split())
    expected = maxent.fit(
        table,
        {"x": 0.7},
        sigma=0.2,
        sampled_under={"x": under},
        error_model="laplace",
        cross_validate="samples",
        batches=10,
    )
    assert result["strength"] == expected.strength
    assert result["multipliers"] == pytest.approx(expected.multipliers, rel=1e-9)
    assert result["multiplier_errors"] == pytest.approx(expected.multiplier_errors)


@pytest.mark.parametrize(
    ("observed", "options", "words"),
    [
        ("x,10", "", "between 2 and 9"),
        ("y,3", "", "'y'"),
        ("x,3", "--weights logw", "--log-weights"),
        ("x,3", "--average logw", "-inf"),
        ("x,3", "--cross-validate samples", "needs a sigma"),
        ("x,3", "--sampled-under x w --sampled-under x w", "twice"),
        ("x,3", "--out mine.csv", "--overwrite"),
        ("x,3", "--out samples.csv --overwrite", "input files"),
        ("x,3", "--out absent/weights.csv", "no folder"),
        ("x,3", "--out weights.nc", ".csv"),
    ],
)
def test_bad_input_is_one_message_and_loses_nothing(capsys, observed, options, words):
    Path("observed.csv").write_text(f"observable,value\n{observed}\n")
    Path("mine.csv").write_text("precious")
    before = {path: path.read_text() for path in Path().iterdir()}
    assert main(["fit", "samples.csv", "observed.csv", *options.split()]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert words in err
    assert {path: path.read_text() for path in Path().iterdir()} == before


def test_a_bias_is_divided_by_the_thermal_energy(fit, capsys):
    Path("samples.csv").write_text(f"x,r.bias\n2,0\n4,{2.5 * np.log(3)}\n")
    assert fit("--bias", "r.bias", "--kT", "2.5")["prior_means"]["x"] == pytest.approx(3.5)
    assert main(["fit", "samples.csv", "observed.csv", "--bias", "r.bias"]) == 2
    assert "--kT" in capsys.readouterr().err
    main(["fit", "samples.csv", "observed.csv", "--log-weights", "r.bias"])
    assert "looks like an energy" in capsys.readouterr().err
