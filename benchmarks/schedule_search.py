"""Tune the order of the equal-size flow's operations for the processor at hand.

Each trial moves a few operations of one table in equal_size_schedules.hpp, compiles
schedule_trial.cpp against it, and times that in turn with the best so far. A trial takes about ten
seconds, and a table needs some hundreds, on an idle machine. With --write, each gain goes into the
header at once, so a stopped search carries on from there. Run `make format` afterwards.
"""

import argparse
import os
import random
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

SOURCE = Path(__file__).parent.parent / "cpp"
HEADER = Path("kernels/pair/equal_size_schedules.hpp")
TABLES = ("PairLanes", "MemberLanes", "Small")
INSTRUCTIONS = {"baseline": "", "avx2": "-mavx2 -mfma", "avx512": "-mavx512f -mavx512dq -mfma"}
# Those with which CMakeLists.txt compiles the kernels under GCC.
FLAGS = (
    "-std=c++17 -O3 -ffp-contract=off -fno-math-errno -fschedule-insns -fsched-pressure "
    "-fno-tree-slp-vectorize"
)
STAGES = 3
LEAST_GAIN = 0.005  # anything less is noise

# What each operation reads and writes, in the order of `Op`. In a name, i is the operation's index,
# and j and k are the other two axes. `divert` may move close pairs, which changes `x` and `y`.
USES = {
    "gap": ("xi yi", "gapi"),
    "square": ("xi yi gapi", "distance"),
    "distance": ("", "distance"),
    "margin": ("distance", "margin"),
    "divide": ("distance", "u"),
    "divert": ("margin", "u x0 x1 x2 y0 y1 y2"),
    "rate": ("u", "rate"),
    "angle": ("u rate", "angle"),
    "sine": ("u angle", "sine"),
    "scale_sine": ("u", "sine"),
    "tangent": ("u angle", "tangent"),
    "scale_tangent": ("rate", "tangent"),
    "read_first": ("xi", "firsti"),
    "read_second": ("yi", "secondi"),
    "product": ("secondj firstk", "directioni"),
    "cross": ("secondk firstj", "directioni"),
    "chord": ("firsti secondi", "chordi"),
    "bend": ("tangent chordi", "directioni"),
    "move_first": ("sine directioni firsti", "moved_firsti"),
    "move_second": ("sine directioni secondi", "moved_secondi"),
    "write_first": ("moved_firsti", "xi"),
    "write_second": ("moved_secondi", "yi"),
}


class Slot(NamedTuple):
    op: str
    number: int
    stage: int

    def uses(self) -> tuple[set[str], ...]:
        """Return what the operation reads, and what it writes."""
        axes = {letter: str((self.number + k) % 3) for k, letter in enumerate("ijk")}
        return tuple(
            {name[:-1] + axes.get(name[-1], name[-1]) for name in names.split()}
            for names in USES[self.op]
        )


def is_valid(slots: list[Slot]) -> bool:
    """Return whether one flow meets its operations in an order that gives the usual bits."""
    met = [
        (list(USES).index(s.op), s.number, s.uses()) for s in sorted(slots, key=lambda s: s.stage)
    ]
    return not any(
        later[:2] < earlier[:2]
        and (earlier[2][1] & (later[2][0] | later[2][1]) or earlier[2][0] & later[2][1])
        for k, earlier in enumerate(met)
        for later in met[k + 1 :]
    )


def changed(slots: list[Slot], rng: random.Random) -> list[Slot]:
    """Return a valid schedule in which one operation has another place or stage."""
    while True:
        trial = slots.copy()
        moved = trial.pop(rng.randrange(len(trial)))._replace(stage=rng.randrange(STAGES))
        trial.insert(rng.randrange(len(slots)), moved)
        if trial != slots and is_valid(trial):
            return trial


def _span(header: str, table: str, like: bool) -> tuple[int, int]:
    begin = header.index("{{", header.index(f"struct {table}Schedule<{str(like).lower()}>"))
    return begin, header.index("}}", begin) + 2


def read_table(header: str, table: str, like: bool) -> list[Slot]:
    found = re.findall(r"Op::(\w+), (\d), (\d)", header[slice(*_span(header, table, like))])
    return [Slot(op, int(number), int(stage)) for op, number, stage in found]


def with_table(header: str, table: str, like: bool, slots: list[Slot]) -> str:
    begin, end = _span(header, table, like)
    rows = ", ".join(f"{{Op::{slot.op}, {slot.number}, {slot.stage}}}" for slot in slots)
    return f"{header[:begin]}{{{rows}}}{header[end:]}"


def build(header: str, table: str, isa: str, program: Path) -> Path:
    """Compile the trial, with this header in front of the project's own."""
    folder, compiler = program.parent, os.environ.get("CXX", "g++")
    (folder / HEADER).parent.mkdir(parents=True, exist_ok=True)
    (folder / HEADER).write_text(header)
    common = [compiler, *FLAGS.split(), f"-I{folder}", f"-I{SOURCE}/src", f"-I{SOURCE}/include"]
    objects = []
    for name in ("plan/pair_plan", "runtime/parallel"):
        objects.append(folder / f"{Path(name).name}.o")
        if not objects[-1].exists():
            subprocess.run(
                [*common, "-c", f"{SOURCE}/src/{name}.cpp", "-o", objects[-1]], check=True
            )
    trial = Path(__file__).with_name("schedule_trial.cpp")
    chosen = [*INSTRUCTIONS[isa].split(), f"-DLEASTBIAS_TABLE={table}"]
    subprocess.run([*common, *chosen, trial, *objects, "-o", program], check=True)
    return program


def race(best: Path, trial: Path) -> tuple[float, float]:
    """Return the least time of each program. They take turns, since a machine's speed drifts."""
    printed = [subprocess.check_output(one, text=True).split() for one in [best, trial] * 3]
    if len({checksum for _, checksum in printed}) > 1:
        raise SystemExit("a schedule changed the result, so USES no longer describes the flow")
    times = [float(time) for time, _ in printed]
    return min(times[::2]), min(times[1::2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--isa", choices=INSTRUCTIONS, default="avx2")
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", action="store_true", help="put each gain into the header")
    arguments = parser.parse_args()
    table, rng = arguments.table, random.Random(arguments.seed)
    header = (SOURCE / "src" / HEADER).read_text()
    with tempfile.TemporaryDirectory() as folder:
        best = build(header, table, arguments.isa, Path(folder, "best"))
        for number in range(arguments.trials):
            like = bool(number % 2)
            slots = read_table(header, table, like)
            for _ in range(rng.randint(1, 4)):
                slots = changed(slots, rng)
            tried = with_table(header, table, like, slots)
            trial = build(tried, table, arguments.isa, Path(folder, "trial"))
            before, after = race(best, trial)
            print(f"trial {number}: {after:.3f} ns a flow, against {before:.3f}", flush=True)
            if after < (1 - LEAST_GAIN) * before:
                header = tried
                trial.replace(best)
                if arguments.write:
                    (SOURCE / "src" / HEADER).write_text(header)


if __name__ == "__main__":
    main()
