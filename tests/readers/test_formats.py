"""The files of PLUMED, GROMACS, LAMMPS and OpenMM."""

import gzip

import numpy as np
import pytest

from leastbias import InputError, SamplingWarning, readers
from support.tables import FRAME, assert_is_frame, lines
from support.tool_files import COLVAR, LOG, LOOP, MEMORY, OPENMM, XVG

pytestmark = pytest.mark.usefixtures("either_way")

STEPS = np.arange(len(FRAME))
ROW, SWAPPED = " {n} {a} {b} {c}", " {n} {c} {a} {b}"
THERMO = "   Step   rg   d1   d2\n"
FIRST_COLUMNS = {
    "PLUMED": (COLVAR, "time"),
    "PLUMED, gzip": (gzip.compress(COLVAR.encode()), "time"),
    "PLUMED, whole but with no last newline": (COLVAR.rstrip(), "time"),
    "PLUMED, restarted": (
        f"#! FIELDS time rg d1 d2\n{lines(ROW, 0, 15)}"
        f"#! FIELDS time d2 rg d1\n{lines(SWAPPED, 15)}",
        "time",
    ),
    "xvg": (XVG, "Time (ps)"),
    "xvg, closed": (f"{XVG}&\n", "Time (ps)"),
    "xvg, for xmgr": (
        '@TYPE nxy\n@ legend string 1 "d1"\n@ legend string 0 "rg"\n@ legend string 2 "d2"\n'
        + lines(ROW),
        "column1",
    ),
    "xvg, joined": (
        XVG.replace(lines(ROW, 15), "")
        + '@ title "More"\n@ s0 legend "d2"\n@ s1 legend "rg"\n@ s2 legend "d1"\n'
        + lines(SWAPPED, 15),
        "Time (ps)",
    ),
    "LAMMPS, cut out": (THERMO + lines(ROW) + LOOP, "Step"),
    "LAMMPS, log": (LOG, "Step"),
    "LAMMPS, still running": (LOG.partition("Loop")[0], "Step"),
    "LAMMPS, with SHAKE": (
        f"{MEMORY}{THERMO}{lines(ROW, 0, 15)}SHAKE stats (type/ave/delta/count) on step 15\n"
        f"  1 0.957 1e-06 800\n  2 104.5 3e-05 400\n{lines(ROW, 15)}{LOOP}",
        "Step",
    ),
    "LAMMPS, yaml": (
        f"{MEMORY}---\nkeywords: ['Step', 'rg', 'd1', 'd2', ]\ndata:\n"
        f"{lines('  - [{n}, {a}, {b}, {c}, ]')}...\n{LOOP}",
        "Step",
    ),
    "LAMMPS, ave/time": (
        f"# Time-averaged data for fix mean\n# TimeStep rg d1 d2\n{lines(ROW)}",
        "TimeStep",
    ),
}


@pytest.mark.parametrize("form", FIRST_COLUMNS)
def test_forms(saved, form):
    content, first = FIRST_COLUMNS[form]
    assert_is_frame(readers.read_samples(saved(content, "output")), **{first: STEPS})


@pytest.mark.parametrize("separator", [",", "\t", " ", " | ", ";"])
def test_openmm_with_its_percentages_and_dashes(saved, separator):
    samples = readers.read_samples(saved("Minimizing...\n" + OPENMM.replace(",", separator)))
    assert samples.to_dict("list") == {"Step": [*STEPS], "Temperature (K)": [*FRAME.d1]}


def test_openmm_saved_again_by_a_spreadsheet(saved):
    text = OPENMM.replace('"', "").replace("#Progress (%)", '"#""Progress (%)"""')
    assert list(readers.read_samples(saved(text))) == ["Step", "Temperature (K)"]
    assert list(readers.read_samples(saved(text.upper()))) == ["STEP", "TEMPERATURE (K)"]


def test_what_an_openmm_script_prints_is_skipped_aloud(saved):
    with pytest.warns(SamplingWarning, match="line 42: 'Done!' is skipped"):
        samples = readers.read_samples(saved(f"{OPENMM}Done!\n"), columns=["temperature"])
    assert samples["Temperature (K)"].tolist() == FRAME.d1.tolist()


@pytest.mark.parametrize(
    "content",
    [
        f"{COLVAR} 40 3.100 20.000 7",
        f"{COLVAR} 40 3.100 20.000 7.0",
        f"{XVG} 40 3.1",
        f"{MEMORY}{THERMO}{lines(ROW)} 40 3.100 20.000 7.",
        f"{OPENMM}41.0%,40,2",
    ],
    ids=["PLUMED", "PLUMED, in the decimals", "xvg", "LAMMPS", "OpenMM"],
)
def test_a_cut_last_line_is_left_out_with_a_warning(saved, content):
    with pytest.warns(SamplingWarning, match=f"line {len(content.splitlines())}: .*cut") as caught:
        assert len(readers.read_samples(saved(content))) == len(FRAME)
    assert len(caught) == 1


def test_a_restart_in_the_middle_of_a_line(saved):
    before = f"#! FIELDS time rg d1 d2\n{lines(ROW, 0, 15)} 15 1 2 3 "
    path = saved(f"{before}#! FIELDS time d2 rg d1\n{lines(SWAPPED, 15)}")
    with pytest.warns(SamplingWarning, match="line 17: this row was cut short"):
        assert_is_frame(readers.read_samples(path), time=STEPS)


def test_a_column_that_a_restart_adds_or_drops(saved):
    path = saved(
        f"#! FIELDS time rg d1\n{lines('{n} {a} {b}', 0, 9)}"
        f"#! FIELDS time d2 rg\n{lines('{n} {c} {a}', 9)}"
    )
    assert readers.read_samples(path, columns=["rg"]).rg.tolist() == FRAME.rg.tolist()
    with pytest.raises(InputError, match=r"line 11: .*no columns 'd1'"):
        readers.read_samples(path, columns=["d1"])
    with pytest.warns(SamplingWarning, match="'d[12]' is left out"):
        assert list(readers.read_samples(path)) == ["time", "rg"]


@pytest.mark.parametrize(
    ("commands", "row", "names"),
    [
        ('@ title "RMSD"\n@ yaxis label "RMSD (nm)"', "{n} {a}", ["RMSD (nm)"]),
        ('@ title "Gyration"\n@ yaxis label "(nm)"', "{n} {a}", ["Gyration"]),
        ('@ s1 legend "Rg\\sX\\N"\n@ s2 legend "\\xf\\f{}"', ROW, ["column2", "Rg_X", "φ"]),
        ('@TYPE xydy\n@ s0 legend "rg"', "{n} {a} {b}", ["rg", "rg error"]),
    ],
)
def test_names_in_xvg(saved, commands, row, names):
    series = readers.read_series(saved(f'@ xaxis label "Time (ns)"\n{commands}\n{lines(row)}'))
    assert (list(series), series.iloc[:, 0].tolist()) == (names, FRAME.rg.tolist())


def test_the_runs_of_a_log_are_joined_by_name_and_said_aloud(saved):
    minimisation = f"{MEMORY}{THERMO} 0 9 9 9\n 7 8 8 8\n{LOOP}\nMinimization stats:\n  1 2\n"
    other = f"{MEMORY}Step Temp\n 0 300\n{LOOP}"
    first = f"{MEMORY}{THERMO}{lines(ROW, 0, 15)}{LOOP}"
    second = f"{MEMORY}Step d2 rg d1\n{lines(SWAPPED, 14)}{LOOP}"  # it repeats step 14
    with pytest.warns(SamplingWarning, match="of its 4 runs.* line 14, 32; minimisations"):
        assert_is_frame(
            readers.read_samples(saved(minimisation + other + first + second)), Step=STEPS
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "# TimeStep Number-of-rows\n# Row c_x\n5 2\n1 0.1\n2 0.2\n",
            "ave/time in vector mode",
        ),
        (f"{MEMORY}---------- Step     0 ----- CPU = 0 (sec) ---\nTotEng = 1\n", "style multi"),
        ("# My title\n# step n\n5 2\n1 0.1\n2 0.2\n10 2\n1 0.3\n2 0.4\n", "vector mode"),
        ("ITEM: TIMESTEP\n0\n", "dump"),
        ("LAMMPS (1 Jan 2030)\nunits real\n", "no thermodynamic output"),
        (f"{XVG}&\n0 1 2 3\n", "another data set"),
        ("@TYPE xyz\n0 1 2\n", "type xyz"),
        (f"0 1 2 3\n{COLVAR}", "line 1: no header"),
        (f"{COLVAR} 40 3.1 20\n", "line 44: expected 4 cells"),
        (f"{COLVAR} 40 nan 20 7\n", "line 44, column 'rg'"),
        ("#! FIELDS time rg\n", "no rows"),
    ],
    ids=lambda text: text[-24:],
)
def test_what_is_refused_is_named(saved, content, message):
    with pytest.raises(InputError, match=message):
        readers.read_samples(saved(content))
