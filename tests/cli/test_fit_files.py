"""`leastbias fit` on BME's files and on simulations' output."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import optimize, special

from leastbias import InputError, SamplingWarning, maxent, plots, readers
from leastbias.cli import main
from support.tables import FRAME, PLAIN, VALUES, lines
from support.tool_files import COLVAR, OPENMM, XVG

CALCULATED = lines("frame{n}.pdb {a} {b}")
COUPLINGS = "# DATA=JCOUPLINGS PRIOR=GAUSS\nHA* 3.1 0.02\nHB# 20.5 0.1\n"


@pytest.fixture
def fit(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(samples, observations, options="", *, status=0, warning=""):
        Path("calc.dat").write_text(samples)
        Path("exp.dat").write_text(observations)
        assert main(["fit", "calc.dat", "exp.dat", "--json", *options.split()]) == status
        out, err = capsys.readouterr()
        assert status or (warning in err if warning else not err)
        return err if status else json.loads(out)

    return run


def primal_weights(values, targets, sigma, theta=1.0, prior=1.0):
    """Return the weights that minimise χ²/2 + θ × relative entropy, found without multipliers."""
    log_prior = np.log(np.broadcast_to(prior, len(values)))

    def cost(logits):
        weights = special.softmax(logits)
        misses = (weights @ values - targets) / sigma
        gains = np.log(weights) - log_prior
        slope = values @ (misses / sigma) + theta * gains
        return misses @ misses / 2 + theta * weights @ gains, weights * (slope - weights @ slope)

    found = optimize.minimize(cost, np.zeros(len(values)), jac=True, options={"gtol": 1e-10})
    return special.softmax(found.x)


@pytest.mark.parametrize(
    "calculated",
    [
        CALCULATED,
        lines("{n} {a} {b}"),
        "# made by a script\n" + CALCULATED,
        "# frame HB# HA*\n" + lines("frame{n}.pdb {b} {a}"),
        "label 0.10 0.20\n" + CALCULATED,
    ],
    ids=["named frames", "numbered", "a remark", "reordered", "numbers above"],
)
def test_bmes_pair_gives_bmes_weights_with_their_labels(fit, calculated):
    result = fit(calculated, COUPLINGS, "--theta 10 --out weights.csv")
    expected = primal_weights(VALUES[:, :2], [3.1, 20.5], np.array([0.02, 0.1]), theta=10)
    written = pd.read_csv("weights.csv", dtype={2: str})
    np.testing.assert_allclose(written["weight"], expected, rtol=1e-5)
    assert written.iloc[:, 2].tolist() == [row.split()[0] for row in calculated.splitlines()[-40:]]
    fraction = np.exp(-expected @ np.log(40 * expected))
    assert result["effective_fraction"] == pytest.approx(fraction, rel=1e-5)
    assert result["reduced_chi_squared_after"] == result["chi_squared_after"] / 2


@pytest.mark.parametrize(
    ("settings", "power"), [("NOE", 6), ("NOE POWER=3", 3), ("PRE POWER=6", 6)]
)
def test_a_power_is_averaged_and_shown_as_a_distance(fit, settings, power):
    result = fit(PLAIN, f"# DATA={settings}\nrg 2.8 0.02\n", "--average rg")
    raised, sigma = VALUES[:, :1] ** -power, power * 0.02 / 2.8 ** (power + 1)
    weights = primal_weights(raised, 2.8**-power, sigma)
    assert result["prior_means"]["rg"] == pytest.approx(raised.mean() ** (-1 / power))
    assert result["means"]["rg"] == pytest.approx((weights @ raised)[0] ** (-1 / power))
    assert result["chi_squared_before"] == pytest.approx(
        ((raised.mean() - 2.8**-power) / sigma) ** 2
    )
    assert result["averages"]["rg"] == pytest.approx(weights @ FRAME.rg)
    assert (result["observed"], result["sigma"]) == ({"rg": 2.8}, {"rg": 0.02})


@pytest.mark.parametrize("kind", ["NOE", "JCOUPLINGS"])
@pytest.mark.parametrize(
    "layout", ["# DATA={} BOUND={}\nrg {} 0.02\n", "# DATA={0}\nrg {2} 0.02 {1}"]
)
def test_a_bound_acts_only_when_it_is_broken(fit, kind, layout):
    for side, slack, broken in (("LOWER", 2.6, 3.1), ("UPPER", 3.1, 2.7)):
        assert fit(PLAIN, layout.format(kind, side, slack))["multipliers"] == {"rg": 0}
        equality = fit(PLAIN, f"# DATA={kind}\nrg {broken} 0.02\n")["multipliers"]
        assert fit(PLAIN, layout.format(kind, side, broken))["multipliers"] == pytest.approx(
            equality
        )


def test_a_power_is_never_dropped_silently(tmp_path):
    (path := tmp_path / "exp.dat").write_text("# DATA=NOE\nrg 2.8 0.02\n")
    with pytest.warns(SamplingWarning, match=r"r\^-6"):
        readers.read_observations(path)
    with pytest.raises(InputError, match=r"r\^-6"):
        readers.read_observations(path, allow_bounds=False)


def test_several_pairs_and_a_file_of_prior_weights(fit):
    Path("noe.dat").write_text("# DATA=NOE\nHA* 6.9 0.05\n")
    Path("r.dat").write_text(lines("frame{n}.pdb {c}"))
    np.savetxt("w0.dat", prior := np.linspace(1, 2, 40))
    options = "--pair r.dat noe.dat --prior-weights w0.dat --theta 5 --out w.csv"
    assert list(fit(CALCULATED, COUPLINGS, options)["means"]) == ["HA*", "HB#", "HA* (pair 2)"]
    sigma = np.array([0.02, 0.1, 6 * 0.05 / 6.9**7])
    expected = primal_weights(VALUES ** [1, 1, -6], [3.1, 20.5, 6.9**-6], sigma, 5, prior)
    np.testing.assert_allclose(pd.read_csv("w.csv")["weight"], expected, rtol=1e-5)
    Path("r.dat").write_text(lines("frame{n}.pdb {c}", 1) + lines("frame{n}.pdb {c}", 0, 1))
    assert "same order" in fit(CALCULATED, COUPLINGS, "--pair r.dat noe.dat", status=2)


def test_a_curve_with_numbers_for_labels_is_rescaled(fit):
    def curve(offset):
        points = zip((0.1, 0.2, 0.2), 50 * VALUES.mean(axis=0) + offset, strict=True)
        return "# DATA=SAXS\n" + "".join(f"{q:.1e} {value} 1\n" for q, value in points)

    calculated = lines("f{n} {a} {b} {c}")
    result = fit(calculated, curve(4), "--rescale scale+offset")
    assert result["scaling"] == [pytest.approx({"factor": 50, "offset": 4})]
    assert list(result["means"]) == ["1.0e-01", "2.0e-01", "2.0e-01 #2"]
    assert result["effective_fraction"] == pytest.approx(1)
    fit(calculated, curve(0), "--theta 1e6", warning="multiplied by 50; pass --rescale")


@pytest.mark.parametrize(
    ("samples", "observations", "message"),
    [
        (lines("f{n} {a} {b} {c}"), COUPLINGS, "3 columns after its labels, but exp.dat has 2"),
        (lines("{n} {a}"), COUPLINGS, "1 columns after its labels"),
        (PLAIN, COUPLINGS, "'HA*' is not one of rg, d1, d2"),
        (CALCULATED, COUPLINGS.replace("GAUSS", "LAPLACE"), "PRIOR=LAPLACE"),
        (CALCULATED, COUPLINGS.replace("PRIOR=GAUSS", "BOUND=BOTH"), "'BOTH'"),
        (CALCULATED, COUPLINGS.replace("PRIOR=GAUSS", "SCALE=2"), "'SCALE'"),
        (CALCULATED, COUPLINGS.replace("PRIOR=GAUSS", "POWER=-6"), "POWER: it must be positive"),
        (f"{CALCULATED}f40 0 1\n", COUPLINGS.replace("JCOUPLINGS", "NOE"), "line 41, column 2"),
    ],
    ids=lambda text: text[-20:],
)
def test_faults_in_bmes_files(fit, samples, observations, message):
    assert message in fit(samples, observations, status=2)


def test_a_simulations_output_is_fitted_as_it_is(fit):
    result = fit(OPENMM, "observable,value\ntemperature,20.5\n", "--out w.csv")
    assert result["prior_means"] == {"Temperature (K)": pytest.approx(FRAME.d1.mean())}
    assert pd.read_csv("w.csv")["Step"].tolist() == list(range(40))
    numbered = pd.DataFrame(VALUES).to_csv(index=False)
    assert fit(numbered, "observable,value\n1,20.5\n")["multipliers"] == {
        "column2": pytest.approx(result["multipliers"]["Temperature (K)"])
    }


@pytest.mark.parametrize(
    ("samples", "observations", "warning"),
    [
        (COLVAR, "observable,value\nd2,7\n", "d2 is periodic, from 0 to 4*pi"),
        (
            COLVAR.replace("d1", "metad.bias"),
            "observable,value\nrg,3\n",
            "'metad.bias' is not used",
        ),
        (f"# frame J_one J_two\n{CALCULATED}", COUPLINGS, "taken in their order"),
        (XVG, "observable,value,unit\nrg,3,Å\n", "rg is in nm here, but in Å"),
    ],
    ids=["period", "bias", "names", "unit"],
)
def test_what_bears_on_the_fit_is_pointed_out(fit, samples, observations, warning):
    fit(samples, observations, warning=warning)


def test_labels_stay_text(fit):
    fit(lines("=cmd{n} {a} {b}"), COUPLINGS, "--out w.csv")
    assert pd.read_csv("w.csv")["label"][3] == "'=cmd3"


def test_the_picture_shows_the_fit(fit):
    observations = COUPLINGS.replace("HA*", "$\\bad{$")
    result = fit(CALCULATED, observations, "--theta 10 --plot fit.png")
    assert np.asarray(Image.open("fit.png")).std() > 10
    assert "--overwrite" in fit(CALCULATED, observations, "--plot fit.png", status=2)

    data = readers.read_fit_input("calc.dat", "exp.dat")
    fitted = maxent.fit(data.samples, data.observed, sigma=data.observed.errors, strength=10)
    values, _, weights, trade_off = plots.reweighting(data, fitted).flat
    drawn = [line.get_ydata() for line in values.lines[-2:]]
    np.testing.assert_allclose(drawn, [[*result[key].values()] for key in ("prior_means", "means")])
    np.testing.assert_allclose(weights.lines[0].get_ydata(), 40 * fitted.weights)
    curve = trade_off.lines[0].get_xydata()
    assert (np.diff(curve, axis=0) < 0).all()
    assert curve[0] == pytest.approx([1, result["chi_squared_before"]], rel=0.02)
    assert curve[8] == pytest.approx([result["effective_fraction"], result["chi_squared_after"]])
    plt.close("all")


def test_the_weights_of_bme_go_by_their_frames(fit):
    Path("w.dat").write_text("2 5.0000e-01\n0 2.0000e-01\n1 3.0000e-01\n")
    samples, observed = "0 1.0\n1 2.0\n2 4.0\n", "# DATA=CS\na 2.8 0.1\n"
    assert fit(samples, observed, "--prior-weights w.dat")["multipliers"]["a"] == pytest.approx(0)
