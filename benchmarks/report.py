"""Runs every benchmark once, and writes the tables and figures of docs/performance.md."""

import argparse
import json
import math
import os
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import scaling
import solver
import user_system
import work_precision
from matplotlib.figure import Figure

from leastbias import _core


def hardware() -> str:
    details = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    name = found[1] if found else platform.processor()
    return f"{name}, {os.cpu_count()} cores, {_core.instruction_set()}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "".join(
        f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows]
    )


def kernel_table(cases: dict[str, Any]) -> str:
    header = [
        "Vortices, case",
        "ns a pair flow",
        "Textbook, ns",
        "Speed-up",
        "Cost in bare steps",
        "Of peak",
        "Difference",
    ]
    rows = [
        [
            name,
            f"{c['pair_ns']:.2f}",
            f"{c['textbook_pair_ns']:.1f}",
            f"{c['speedup']:.1f}",
            f"{c['plain_steps']:.2f}",
            f"{c['fraction_of_peak']:.0%}" if c["plain_steps"] == 1 else "",
            f"{c['difference']:.0e}",
        ]
        for name, c in cases.items()
        if "hold" not in name
    ]
    return table(header, rows)


def solver_table(figures: dict[str, Any]) -> str:
    header = [
        "Energy of the full model",
        "leastbias, s",
        "Residual",
        "bussilab, s",
        "Residual",
        "Speed-up",
    ]
    rows = [
        [
            row["full_energy"],
            *(
                cell
                for name in ("leastbias", "bussilab")
                for cell in (f"{row[name]['seconds']:.2f}", f"{row[name]['residual']:.0e}")
            ),
            f"{row['speedup']:.1f}",
        ]
        for row in figures["rows"]
    ]
    return table(header, rows)


def other_table(figures: dict[str, Any]) -> str:
    ours, papers = figures["mixing"]["strain"], figures["mixing"]["double_bracket"]
    ratio_error = math.hypot(ours["relative_error"], papers["relative_error"])
    rows = [
        ["Time with `hold_energy` over time without, 288 vortices", f"{figures['holding']:.2f}"],
        *(
            [f"Two threads over two processes: {k}", f"{v:.2f}"]
            for k, v in figures["threads"].items()
        ),
        *(
            [f"Time through Python over the binary's: {k}", f"{v:.2f}"]
            for k, v in figures["python"].items()
        ),
        *(
            [f"Memory for vortices × members = {k}", f"{v:.0f} MB"]
            for k, v in figures["memory"].items()
        ),
        *([f"`{k}`", f"{v:.2f} s"] for k, v in figures["start_up"].items()),
        *(
            [
                f"One independent H, `{k}` at dt = {v['dt']}",
                f"{v['interval']:.0f} time units, {1e3 * v['seconds']:.1f} ms",
            ]
            for k, v in figures["mixing"].items()
        ),
        [
            "Ratio of those costs",
            f"{papers['seconds'] / ours['seconds']:.0f} ± {ratio_error:.0%}",
        ],
        ["Solver's memory over that of its samples", f"{figures['solver']['memory_ratio']:.1f}"],
        [
            "Solver's time for 10⁶ over 10⁵ samples, and 10⁷ over 10⁶",
            ", ".join(f"{v:.1f}" for v in figures["solver"]["tenfold_cost"]),
        ],
        *user_system.rows(figures["user_system"]),
    ]
    return table(["Measure", "Result"], rows)


def draw_kernels(cases: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    ax = figure.subplots()
    bare = {name: case for name, case in cases.items() if case["plain_steps"] == 1}
    limits = [case["speedup"] / case["fraction_of_peak"] for case in bare.values()]
    ax.barh(list(bare), limits, color="0.85", label="at the core's peak rate of multiplying")
    bars = ax.barh(
        list(bare), [case["speedup"] for case in bare.values()], color="#0072B2", label="measured"
    )
    ax.bar_label(bars, fmt="%.1f×", padding=3)
    ax.invert_yaxis()
    ax.set_xlabel("speed of the pair flow over the textbook step's")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for the results")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    figures: dict[str, Any] = {"hardware": hardware()}
    parts: dict[str, Callable[[], Any]] = {
        "kernels": lambda: scaling.kernels("--seconds", "4"),
        "holding": scaling.holding_cost,
        "threads": lambda: scaling.thread_efficiency(figures["kernels"]),
        "python": lambda: scaling.python_overhead(figures["kernels"]),
        "memory": scaling.memory,
        "start_up": scaling.start_up,
        "mixing": lambda: scaling.independent_samples(figures["kernels"]),
        "work_precision": work_precision.measure,
        "solver": lambda: solver.measure(repeats=2),
        "user_system": user_system.measure,
    }
    for name, measure in parts.items():
        print(f"Measuring {name} ...", flush=True)
        figures[name] = measure()
        (folder / "figures.json").write_text(json.dumps(figures, indent=1))
    draw_kernels(figures["kernels"]).savefig(folder / "kernels.png", dpi=110)
    work_precision.draw(figures["work_precision"]).savefig(folder / "work-precision.png", dpi=90)
    tables = [
        f"{figures['hardware']}\n",
        kernel_table(figures["kernels"]),
        solver_table(figures["solver"]),
        other_table(figures),
    ]
    (folder / "tables.md").write_text("\n".join(tables), encoding="utf-8")
    print("\n".join(tables))


if __name__ == "__main__":
    main()
