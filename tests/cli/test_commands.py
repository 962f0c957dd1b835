import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import leastbias as lb
from leastbias.cli import COMMANDS, main
from support import ROOT
from support.paper import NAMES, OBSERVED, STRONG, named
from support.twin import moments

OBSERVATIONS = ROOT / "examples" / "observations"
SMALL = "--vortices 4x1,4x-1 --members 64 --duration 2 --samples 5000 --seed 1"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        assert main(line.split()) == status
        output = capsys.readouterr()
        return output.err if status else json.loads(output.out) if "--json" in line else output.out

    return call


@pytest.mark.validation  # the quick tests run the same command, from the README
@pytest.mark.parametrize("row", [-2, -1, 0, 1, 2])
def test_correct_at_its_defaults(command, row):
    result = command(
        f"correct {OBSERVATIONS}/energy_{row}.csv --vortices 4x1,4x-1 --out out --json --seed 1"
    )
    print(result)
    assert result["observed"] == named(OBSERVED[row])
    assert result["standard_error"]["H"] <= 0.005
    for name in NAMES:
        assert (
            abs(result["simulated"][name] - result["observed"][name])
            < 4 * result["standard_error"][name]
        )
    stored = moments(STRONG, lb.load("out/run.nc").position.values).mean(axis=(0, 1))
    np.testing.assert_allclose(stored, list(result["simulated"].values()))
    assert lb.readers.read_multipliers("out/multipliers.csv") == result["multipliers"]
    assert lb.load("out/model.nc").multipliers == result["multipliers"]
    assert np.asarray(Image.open("out/correction.png")).std() > 10


def test_correct_prints_a_table_and_keeps_existing_files(command):
    line = f"correct {OBSERVATIONS}/energy_1.csv {SMALL} --out out"
    table = command(line)
    assert all(word in table for word in ("standard error", "H*J2", "37.76"))
    assert "exists" in command(line, status=2)
    assert command(f"{line} --overwrite") == table


def test_simulate_resume_observe_correct(command):
    start = "simulate --vortices 4x1,4x-1,20x0.2,20x-0.2 --energy 0.2 --members 64"
    start += " --hold-energy --keep 0-7"
    command(f"{start} --duration 1 --dt 0.01 --save-every 0.5 --seed 1 --out full.nc")
    summary = command("resume full.nc --duration 2 --json")
    assert (summary["frames"], summary["duration"]) == (5, 2)
    assert summary["largest_change_in_H"] < 1e-3
    observed = command("observe full.nc H J2 --after 1 --out means.csv --json")["observed"]
    expected = moments(STRONG, lb.load("full.nc").position.values[:, 2:]).mean(axis=(0, 1))
    assert list(observed.values()) == pytest.approx(expected[:2])
    assert command(f"correct means.csv {SMALL} --json")["observed"] == observed


def test_simulate_from_files(command):
    Path("x.csv").write_text("latitude,longitude\n90,0\n0,90\n")
    Path("m.csv").write_text("observable,multiplier\n|J|^2,0.5\n")
    command(
        "simulate --vortices 1,-1 --positions x.csv --members 3 "
        "--multipliers m.csv --diffusion "
        "0.1 --duration 1 --out run.nc"
    )
    run = lb.load("run.nc")
    np.testing.assert_allclose(run.position[:, 0], [[[0, 0, 1], [0, 1, 0]]] * 3, atol=1e-15)
    assert json.loads(run.settings)["thermostat"] == {
        "type": "Langevin",
        "multipliers": {"J2": 0.5},
        "diffusion": 0.1,
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"correct missing.csv {SMALL}", "missing.csv"),
        (f"correct typo.csv {SMALL}", "line 3"),
        (f"correct impossible.csv {SMALL}", "no density"),
        ("correct impossible.csv --vortices 4y1", "4y1"),
        ("simulate --vortices 2x1 --duration 1 --dt 0 --out a.nc", "dt"),
        ("simulate --vortices 2x1 --duration 1 --epsilon 1 --out a.nc", "--multipliers"),
        ("observe typo.csv", "typo.csv"),
        ("resume missing.nc", "missing.nc"),
    ],
)
def test_bad_input_is_one_message_and_status_2(command, line, message):
    Path("typo.csv").write_text("observable,value\nH,0.1\nJ3,4\n")
    Path("impossible.csv").write_text("observable,value\nJ2,70\n")
    error = command(line, status=2)
    assert message in error
    assert error.count("\n") == 1
    assert sorted(path.name for path in Path().iterdir()) == ["impossible.csv", "typo.csv"]


def test_info_follows_the_cap(command, monkeypatch):
    monkeypatch.setenv("LEASTBIAS_ISA", "baseline")
    assert command("info --json")["instruction_set"] == "baseline"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert f"leastbias {name}" in capsys.readouterr().out


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, leastbias.cli; assert 'numpy' not in sys.modules; "
        "leastbias.correct; print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout.split()
    assert not {"matplotlib", "dask", "distributed"} & set(loaded)


def test_every_public_name_resolves():
    assert all(getattr(lb, name) is not None for name in dir(lb))


def test_the_benchmark_binary_agrees_with_the_textbook_step():
    binary = Path(sys.executable).parent / "leastbias-bench"
    output = subprocess.run(
        [binary, "--json", "--only", "288 single", "--seconds", "0.01"],
        check=True,
        capture_output=True,
    ).stdout
    assert json.loads(output)["cases"][0]["difference"] < 1e-9


def test_simulate_takes_ids_and_circulations_from_its_positions(command):
    Path("x.csv").write_text("vortex,x,y,z,circulation\n1,0,1,0,-2\n0,0,0,1,1\n")
    line = "simulate --positions x.csv --duration 0.1 --out run.nc"
    assert "circulation 1, but -2 is given" in command(f"{line} --vortices=-2,1", status=2)
    command(line)
    run = lb.load("run.nc")
    assert run.circulation.values.tolist() == [1, -2]
    assert run.position[0, 0].values.tolist() == [[0, 0, 1], [0, 1, 0]]
    Path("x.csv").write_text("x,y,z\n0,1,0\n0,0,1\n")
    assert "give --vortices" in command(line, status=2)


def test_multipliers_are_written_as_text(command):
    Path("negative.csv").write_text("observable,value\n-H+J2,7.5\n")
    result = command(f"correct negative.csv {SMALL} --out out --json")
    assert Path("out/multipliers.csv").read_text().splitlines()[1].startswith("'-H+J2,")
    assert lb.readers.read_multipliers("out/multipliers.csv") == result["multipliers"]
