"""Tables of samples as data libraries write them, in text or as arrays, small or large."""

import bz2
import gzip
import io
import json
import lzma
import os
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import leastbias as lb
from leastbias import InputError, SamplingWarning, readers
from leastbias.readers._files import input_file
from leastbias.readers._tables import numerals
from support import ROOT
from support.tables import FRAME, PLAIN, VALUES, assert_is_frame, lines


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def npz(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


FORMS = {
    "units under the names": "rg,d1,d2\nnm,deg,kJ/mol\n" + lines("{a},{b},{c}"),
    "units, with a title": "A long title here\nrg d1 d2\nnm 1 nm^3\n" + lines("{a} {b} {c}"),
    "units in comments": "# rg d1 d2\n# nm deg K\n" + lines("{a} {b} {c}"),
    "R's row names": '"rg" "d1" "d2"\n' + lines('"{m}" {a} {b} {c}'),
    "R's, unquoted": "rg\td1\td2\n" + lines("{m}\t{a}\t{b}\t{c}"),
    "R's, with commas": '"rg","d1","d2"\n' + lines('"s {n}",{a},{b},{c}'),
    "labels and a title": "Run 7\nname rg d1 d2\n" + lines("f{n}.pdb {a} {b} {c}"),
    "labels with no heading": "# rg d1 d2\n" + lines("f{n}.pdb {a} {b} {c}"),
    "joined": "rg,d1,d2\n" + lines("{a},{b},{c}", 0, 9) + "d2,rg,d1\n" + lines("{c},{a},{b}", 9),
    "appended to": (
        "# rg d1 d2\n" + lines("{a} {b} {c}", 0, 9) + "# d1 rg d2\n" + lines("{b} {a} {c}", 9)
    ),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode("utf-16")),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped({"run/a.csv": PLAIN, "__MACOSX/run/._a.csv": b"\0\5"}),
    "npz": npz(seed=7, **FRAME),
    "npz with names": npz(samples=VALUES, names=list(FRAME)),
    "npz of records": npz(table=FRAME.to_records(index=False)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.usefixtures("either_way")
def test_forms_of_samples(saved, form):
    assert_is_frame(readers.read_samples(saved(FORMS[form])))


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf(saved, tmp_path, kind):
    path = tmp_path / "plain.nc"
    xr.Dataset({name: ("sample", FRAME[name]) for name in FRAME}).to_netcdf(path, format=kind)
    assert_is_frame(readers.read_samples(path))
    assert_is_frame(readers.read_samples(saved(gzip.compress(path.read_bytes()))))
    with pytest.raises(InputError, match="truncated"):
        readers.read_samples(saved(path.read_bytes()[:600]))
    matrix = xr.DataArray(VALUES, {"name": list(FRAME)}, ("sample", "name"), "values")
    matrix.to_netcdf(path, format=kind)
    assert_is_frame(readers.read_samples(path))
    matrix.where(matrix != VALUES[4, 1]).to_netcdf(path, encoding={"values": {"_FillValue": -9}})
    assert len(readers.read_samples(path, columns=["rg"])) == len(FRAME)
    with pytest.raises(InputError, match=r"entry \[4\] of 'd1'"):
        readers.read_samples(path)


def test_a_stored_run_has_a_sample_for_each_member_and_frame():
    path = ROOT / "tests" / "stored" / "run-1.nc"
    samples, run = readers.read_samples(path, columns=["H", "J[z]"]), lb.load(path)
    np.testing.assert_array_equal(samples, np.c_[run.H.values.flat, run.J.values[..., 2].flat])


def test_arrays_of_another_shape_are_named(saved):
    path = saved(npz(edges=np.arange(4.0), **FRAME))
    with pytest.warns(SamplingWarning, match="'edges' is left out"):
        assert_is_frame(readers.read_samples(path))
    with pytest.raises(InputError, match=r"'edges' has the shape \(4,\)"):
        readers.read_samples(path, columns=["rg", "edges"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a.csv": PLAIN, "b.csv": PLAIN}), r"2 files \(a.csv, b.csv\)"),
        (gzip.compress(PLAIN.encode())[:-30], "cut short"),
        (npz(a=np.array([{}], dtype=object)), r"not a readable \.npz"),
        (npz(a=np.array([1j])), "real numbers"),
    ],
    ids=["two tables", "cut gzip", "pickle", "complex"],
)
def test_faults_in_containers(saved, content, message):
    with pytest.raises(InputError, match=message):
        readers.read_samples(saved(content))


def test_the_limit_holds_for_what_is_unpacked(saved):
    with pytest.raises(InputError, match="over 16 MiB"):
        readers.read_observations(saved(gzip.compress(b"#" * 2**24 + b"\nH,1\n", 1)))


def test_a_pipe_is_read_once():
    out, into = os.pipe()
    os.write(into, gzip.compress(PLAIN.encode()))
    os.close(into)
    assert_is_frame(readers.read_samples(f"/dev/fd/{out}"))
    os.close(out)


@pytest.mark.parametrize("index", [False, True])
def test_pandas_default_header_is_no_sample(saved, index):
    path = saved(pd.DataFrame(VALUES).to_csv(index=index))
    np.testing.assert_array_equal(readers.read_samples(path), VALUES)
    np.testing.assert_array_equal(
        readers.read_samples(path, columns=["2", "column1"]), VALUES[:, [2, 0]]
    )


@pytest.mark.parametrize(
    ("first", "row", "taken"),
    [
        ("400,500,600", "{a},{b},{c}", "the header"),
        ("0", "{a}", "the header"),
        ("0,1,2", "{n},{b},{c}", "the header"),
        ("q,0.1,0.2", "{n},{b},{c}", "the header"),
        ("0,1", "{m},{b}", "data"),
    ],
)
def test_a_doubtful_first_row_is_named(saved, first, row, taken):
    with pytest.warns(SamplingWarning, match=f"'{first}' is read as {taken}"):
        samples = readers.read_samples(saved(f"{first}\n{lines(row)}"))
    assert len(samples) == len(FRAME) + (taken == "data")


@pytest.mark.usefixtures("either_way")
def test_only_the_columns_in_use_need_to_be_numbers(saved):
    text = "done,rg (nm),d1,when\n" + lines("{n}%,{a},{b},2024-03-01") + "-,2.5,--,soon\n"
    assert readers.read_samples(saved(text), columns=["RG"])["rg (nm)"].tolist() == [*FRAME.rg, 2.5]
    with pytest.raises(InputError, match="line 42, column 'd1': '--' is not a number"):
        readers.read_samples(saved(text), columns=["d1"])
    with pytest.warns(SamplingWarning, match="'(done|when)' is left out"):
        assert list(readers.read_samples(saved(text.replace("--", "1")))) == ["rg (nm)", "d1"]


@pytest.mark.parametrize("fault", ["1,2", "1,2,3,4", "1,2,3,4\n5,6", "1,2,,4"])
@pytest.mark.usefixtures("either_way")
def test_a_shifted_row_is_refused_whichever_columns_are_used(saved, fault):
    with pytest.raises(InputError, match="line 42: expected 3 cells"):
        readers.read_samples(saved(f"{PLAIN}{fault}\n7,8,9\n"), columns=["rg"])


def test_what_a_spreadsheet_adds_is_not_passed_over(saved):
    text = "frame,rg,d1\n" + lines("{n},{a},({b})")
    with pytest.warns(SamplingWarning, match="'d1' is left out"):
        readers.read_samples(saved(text))
    with pytest.raises(InputError, match="line 42: the row 'Total' sums up"):
        readers.read_samples(saved(f"{text}Total,120.5,(800)\n"), columns=["rg"])


@pytest.mark.parametrize(
    "content",
    [
        "time,H\n2024-03-01,1\n2024-03-02,2\n",
        "H;Date\n1,5;01.03.2024\n2;02.03.2024\n",
        "time,H\n10:00:00,1\n10:00:05,2\n",
        npz(time=np.array(["2024-03-01", "2024-03-02"], "M8[ns]"), H=[1, 2]),
        npz(time=np.array([0, 5], "m8[s]"), H=[1, 2]),
    ],
    ids=["ISO", "German", "clock", "datetime64", "timedelta64"],
)
def test_times_as_dates_are_refused(saved, content):
    with pytest.raises(InputError, match=r"dates.*unit of time"):
        readers.read_series(saved(content))


def test_dates_that_are_numbers_get_a_stated_unit(saved, tmp_path):
    dated = xr.Dataset({"H": ("time", [1.0, 2])}, {"time": pd.date_range("2024-03-01", periods=2)})
    dated.to_netcdf(path := tmp_path / "dated.nc")
    with pytest.warns(SamplingWarning, match="read as days since 2024-03-01"):
        assert readers.read_series(path).to_dict() == {"H": {0: 1, 1: 2}}
    with pytest.warns(SamplingWarning, match="20240229 look like dates"):
        readers.read_series(saved("time,H\n20240229,1\n20240301,2\n"))


def outcome(path, **options):
    try:
        return readers.read_samples(path, **options).to_dict("list")
    except InputError as error:
        return str(error)


ODD_CELLS = ["", "x y", '"', '"a,b"', "nan", "-inf", "1e999", "True", "−2", "1D2", "0,5", "1_0"]
ODD_CELLS += ["#N/A", "7 # c", "9" * 25, "1e", "+3", "0x1"]


@settings(max_examples=40)
@given(
    st.lists(
        st.lists(
            st.sampled_from(ODD_CELLS) | st.floats(-1e9, 1e9).map(repr), min_size=2, max_size=4
        ),
        max_size=2,
    ),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_bulk_and_blocks_change_nothing(tmp_path_factory, rows, delimiter, end):
    rows = [["a", "b", "c"], *[["1.5", "2.5", "é"]] * 3, *rows, ["4", "5", "z"]]
    path = tmp_path_factory.getbasetemp() / "bulk.txt"
    path.write_bytes(end.join(map(delimiter.join, rows)).encode())
    by_hand = outcome(path, columns=["b"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("leastbias.readers._tables.from_text.FEWEST_IN_BULK", 0)
        assert outcome(path, columns=["b"]) == by_hand
        patch.setattr(input_file, "BLOCK_BYTES", 23)
        assert outcome(path, columns=["b"]) == by_hand


def test_a_large_file_is_exact_and_takes_little_memory_or_python(saved, monkeypatch):
    values = np.random.default_rng(0).normal(size=(2000, 4))
    rows = "".join(f"f{n},{','.join(map(repr, row))}\n" for n, row in enumerate(values.tolist()))
    path = saved("name,a,b,c,d\n" + rows * 30)
    monkeypatch.setattr(input_file, "BLOCK_BYTES", 2**16)
    parsed, parse = [], numerals.parse
    monkeypatch.setattr(numerals, "parse", lambda *a, **k: parsed.append(a) or parse(*a, **k))
    tracemalloc.start()
    samples = readers.read_samples(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(samples, np.tile(values, (30, 1)))
    assert peak < path.stat().st_size
    with pytest.raises(InputError, match="line 60002, column 'b': the number is missing"):
        readers.read_samples(saved(path.read_text() + "f,0.1"))
    assert len(parsed) < samples.size / 50


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced limit on address space")
def test_a_file_too_large_for_memory_gets_a_message(saved):
    script = """
import resource, sys, pandas
from leastbias import InputError, readers
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**26, resource.getrlimit(resource.RLIMIT_AS)[1]))
try:
    readers.read_samples(sys.argv[1])
except InputError as error:
    print(error)
"""
    path = saved("a,b,c,d\n" + "1,2,3,4\n" * 2_500_000)
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert (done.stderr, "too large for the memory" in done.stdout) == ("", True)


def test_a_control_groups_limit_is_met_before_the_kernel_kills(saved, monkeypatch):
    monkeypatch.setattr("leastbias._support.memory._limit", lambda: 500)
    with pytest.raises(InputError, match="of memory, and there is 500 bytes"):
        readers.read_samples(saved(PLAIN))


def test_json_is_searched_only_for_a_message(saved, monkeypatch):
    entries = {f"x{k}": k for k in range(10_000)}
    monkeypatch.setattr("leastbias.readers._files.documents.re", None)
    assert readers.read_observations(saved(json.dumps(entries), "o.json")) == entries
    with pytest.raises(InputError, match="at most 10,000"):
        readers.read_observations(saved(json.dumps(entries | {"one more": 1}), "o.json"))
    with pytest.raises(InputError, match="at most 10,000"):  # before the fault at its end is met
        readers.read_observations(saved("{" + '"x": 1,' * 200_000, "o.json"))
