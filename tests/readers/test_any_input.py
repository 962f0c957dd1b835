"""Whatever a file holds, a reader gives finite numbers or an InputError."""

import gzip
import io
import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from leastbias import InputError, SamplingWarning, readers
from support.tables import lines
from support.tool_files import COLVAR, LOG, OPENMM, XVG


def abridged(text):
    return "".join(row for row in text.splitlines(True) if row not in lines(" {n} {a} {b} {c}", 3))


def npz(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


TEXTS = [
    *map(abridged, (COLVAR, XVG, LOG)),
    "".join(OPENMM.splitlines(True)[:4]),
    "# DATA=NOE BOUND=UPPER POWER=6\nrg 3 0.1\nd1 20 0.5 LOWER\n",
    "f0 2.9 20\nf1 3.1 21\n",
    "time,rg,d1\nps,nm,nm\n0,2.9,20\n1,3.1,21\n",
    '"rg" "d1"\n"1" 2.9 20\n"2" 3.1 21\n',
    "0,1\n2.9,20.5\n3.1,21.5\n",
    "observable;value;sd;max\nrg;3,1;±0,1;\nd1;;;21\n",
    ",rg,d1\nmean,3,20\nstd,0.1,0.5\n",
    '{"rg": {"value": 3, "sigma": 0.1}, "d1": 20}',
    "time,vortex,theta,phi,gamma\n0,1,1,2,1\n0,0,2,3,-1\n1,0,2,1,-1\n1,1,1,1,1\n",
    "count,circulation\n2,1\n1,-0.5\n",
]
PIECES = [*'\n\n\n ,;\t"#@&=±-.0e', "", "", "nan", "1e999", "9" * 30, "\n\n", "²", "\0", "rg", "()"]
SHAPES = [(), (0,), (2,), (3,), (2, 3), (3, 0), (2, 2, 3), (1, 2, 2, 3), (1, 1, 1, 1, 3)]
NAMES = ["rg", "time", "position", "x", "y", "z", "lat", "lon", "vortex", "circulation", "names"]


@st.composite
def edited_texts(draw):
    text = draw(st.sampled_from(TEXTS))
    for _ in range(draw(st.integers(0, 3))):
        at = draw(st.integers(0, len(text)))
        text = (
            text[:at]
            + draw(st.sampled_from(PIECES))
            + text[at + draw(st.sampled_from([0, 1, 5, 999])) :]
        )
    return draw(st.sampled_from([bytes, bytes, gzip.compress]))(text.encode())


arrays = st.builds(
    lambda shape, kind: np.arange(np.prod(shape, dtype=int)).reshape(shape).astype(kind),
    st.sampled_from(SHAPES),
    st.sampled_from(["f8", "f8", "i4", "U3", "M8[s]", "c16", "?"]),
)
archives = st.dictionaries(st.sampled_from(NAMES), arrays, min_size=1, max_size=4).map(
    lambda a: npz(**a)
)


def numbers_from(path, other):
    """Yield a function for each way to read the file, which returns the numbers that it gave."""
    for reader in (readers.read_samples, readers.read_series, readers.read_positions):
        yield lambda reader=reader: reader(path)
    yield lambda: readers.read_circulations(path)
    yield lambda: readers.read_paths(path).position
    yield lambda: list(readers.read_observations(path).values())
    yield lambda: list(readers.read_multipliers(path).values())
    yield lambda: len(readers.read_settings(path))
    yield lambda: readers.read_fit_input(path, other["observations"]).samples
    yield lambda: np.shape(readers.read_fit_input(path, other["observations"]).read_labels())
    yield lambda: readers.read_fit_input(other["samples"], path).samples


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    folder = tmp_path_factory.mktemp("any")
    (folder / "samples").write_text(TEXTS[5])
    (folder / "observations").write_text("# DATA=NOE\nrg 3 0.1\nd1 20 0.5\n")
    return {name: folder / name for name in ("samples", "observations", "input")}


@settings(max_examples=60)
@given(st.one_of(edited_texts(), edited_texts(), archives, st.binary(max_size=20)))
def test_no_reader_ends_in_a_traceback(other, content):
    other["input"].write_bytes(content)
    for read in numbers_from(other["input"], other):
        with warnings.catch_warnings(), suppress(InputError):
            warnings.simplefilter("ignore", SamplingWarning)
            assert (np.asarray(read(), dtype=float) < np.inf).all()
