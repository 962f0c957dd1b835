"""Inputs that could be read as other numbers than they hold, with no sign of it."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import leastbias as lb
from leastbias import readers


@pytest.mark.parametrize("first", ["Step", "Time"])
def test_lammps_runs_without_a_line_about_memory_are_kept(first, saved):
    lines = ["LAMMPS (2 Aug 2023)", "Per MPI rank memory allocation (min/avg/max) = 3 | 3 | 3 MB"]
    for run in range(3):
        lines += [f"{first} Temp", f"{10 * run + 1} {run}.5", f"{10 * run + 2} {run}.5"]
        lines += ["Loop time of 0.5 on 1 procs", "", "run 10 pre no post no"]
    with pytest.warns(lb.SamplingWarning, match="of its 3 runs"):
        table = readers.read_samples(saved("\n".join(lines) + "\n", "log.lammps"))
    assert table.Temp.tolist() == [0.5, 0.5, 1.5, 1.5, 2.5, 2.5]


def test_a_vector_of_colvars_is_one_cell(saved, either_way):
    rows = [
        f"{k:8d}  {10 + k:.4e}  (  1.0e+00 ,  2.0e+00 ,  3.0e+00 )  {-k:.4e}" for k in range(40)
    ]
    path = saved("\n".join(["# step  r  d  s", *rows, ""]), "run.colvars.traj")
    table = readers.read_samples(path, columns=["r", "s"])
    assert table.r.tolist() == list(range(10, 50)) and table.s.tolist() == list(range(0, -40, -1))


@pytest.mark.parametrize(
    ("name", "mark"), [("missing_value", 1e20), ("missing_value", "-999"), ("valid_max", 2.1)]
)
@pytest.mark.filterwarnings("ignore:WARNING. (missing_value|valid_max)")
def test_a_mark_of_another_type_than_its_variable_still_marks(name, mark, tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("time", 3)
        values = file.createVariable("x", "f4", "time")
        values[:] = [1, 2, float(mark) + (name == "valid_max")]
        values.setncattr(name, mark)
    with pytest.raises(lb.InputError, match=r"entry \[2\].*not a finite"):
        readers.read_samples(tmp_path / "x.nc")


def test_the_header_of_an_unnamed_series_is_no_vortex(saved):
    with pytest.warns(lb.SamplingWarning, match="read as the header"):
        found = readers.read_circulations(saved("0\n1.0\n1.0\n-1.0\n-1.0\n"))
    assert found.tolist() == [1, 1, -1, -1]
    with pytest.warns(lb.SamplingWarning, match="could be the header"):
        assert readers.read_circulations(saved("0\n1\n-1\n")).tolist() == [0, 1, -1]


def test_the_entries_of_a_vector_go_by_their_labels(saved):
    path = saved("observable,value\n" + "".join(f"m[{k}],{k}\n" for k in (10, *range(10))))
    assert readers.read_observations(path)["m"] == list(range(11))
    system = lb.DrivenSystem(
        lambda x: -x, observables={"m": lambda x: x}, start=[1.0, 2, 3], dt=0.1
    )
    series, right = pd.Series({2: 3.0, 0: 1.0, 1: 2.0}), {"m[0]": 1, "m[1]": 2, "m[2]": 3}
    for given in series, series.to_xarray(), series.rename("m[{}]".format):
        assert system.thermostat({"m": given}).multipliers == right
        assert lb.OnlineCorrection({"m": abs}, {"m": given}, dt=1, duration=100).observed == right
    with pytest.raises(lb.InputError, match="out of order"):
        system.thermostat({"m": series.rename(lambda k: k + 1)})


def test_labelled_targets_meet_their_own_columns():
    values = np.random.default_rng(0).normal(size=(500, 2))
    samples = xr.DataArray(values, dims=("sample", "name"), coords={"name": ["a", "b"]})
    fit = lb.maxent.fit(samples, xr.DataArray([0.3, 0.1], coords={"name": ["b", "a"]}))
    np.testing.assert_allclose(fit.weights @ values, [0.1, 0.3], atol=1e-8)


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_quoted_cell_may_span_lines(delimiter, saved, either_way):
    notes = ["first\nrun, 7", 'a ""b""\n\n3', "plain"] * 30
    table = pd.DataFrame({"note": notes, "rg": np.arange(90) + 0.25, "more": notes})
    text = table.to_csv(sep=delimiter, index=False)
    assert readers.read_samples(saved(text), columns=["rg"]).rg.equals(table.rg)
    line = text.count("\n", 0, text.index("47.25")) + 1
    with pytest.raises(lb.InputError, match=f"line {line},"):
        readers.read_samples(saved(text.replace("47.25", "x")), columns=["rg"])


def test_ditto_marks_join_no_rows(saved):
    path = saved('rg,note,n\n1.5,a,1\n2.5,",2\n3.5,",3\n4.5,b,4\n')
    assert readers.read_samples(path, columns=["rg"]).rg.tolist() == [1.5, 2.5, 3.5, 4.5]


def test_legends_that_repeat_are_numbered(saved):
    legends = "".join(f'@ s{k} legend "{name}"\n' for k, name in enumerate(["pV", "ΔH", "ΔH"]))
    table = readers.read_samples(saved(f"{legends}0 1 2 3\n1 4 5 6\n", "dhdl.xvg"))
    assert table["ΔH"].tolist() == [2, 5] and table["ΔH #2"].tolist() == [3, 6]


@pytest.mark.parametrize("labels", [("ALA 1", "GLY 2"), ("C1_H1 C2_H5", "C1_H2 C3_H6")])
def test_a_label_of_bme_may_have_two_words(labels, saved):
    rows = "".join(f"{label} {k}.5 0.{k + 1}\n" for k, label in enumerate(labels))
    observed = readers.read_fit_input(
        saved("0 1.0 0.0\n1 0.0 3.0\n", "calc.dat"), saved(f"# DATA=CS\n{rows}", "exp.dat")
    ).observed
    assert observed == dict(zip(labels, [0.5, 1.5], strict=True))
    assert observed.errors == dict(zip(labels, [0.1, 0.2], strict=True))


def test_a_report_of_named_values_is_said_to_be_of_no_known_format(saved):
    frame = (
        " NSTEP =      500   TIME(PS) =       1.000  TEMP(K) =   301.20  PRESS =     0.0\n"
        " Etot   =    -58.1  EKtot   =     14.2  EPtot      =    -72.3\n"
        " 1-4 NB =      1.5  1-4 EEL =     47.0  VDWAALS    =      7.9\n" + "-" * 60 + "\n"
    )
    with pytest.raises(lb.InputError, match="format that is not known"):
        readers.read_samples(saved("   Amber 22 PMEMD\n" + frame * 3, "md.out"))
    settings = "".join(f"a{k} = 1, b{k} = 2\n" for k in range(4))
    table = readers.read_samples(saved(settings + "x,y\n" + "1.5,2.5\n" * 5))
    assert table.y.tolist() == [2.5] * 5
