"""The errors in energy and momentum against the time step."""

import numpy as np
import xarray as xr

import leastbias as lb
from leastbias.reproduction import blocks, drawing
from leastbias.reproduction.report import Picture, Section
from leastbias.reproduction.scales import Scale
from leastbias.reproduction.stage import Results, Stage
from leastbias.reproduction.verdicts import Claim, between

CIRCULATIONS = [5, 5, -5, -5] + [1, -1] * 6
DURATION, FRAMES = 1.0, 8
STEPS = DURATION / 2.0 ** np.arange(4, 13)
ORDERS = {2: drawing.RED, 4: drawing.BLUE, 6: drawing.GREEN}


def measure_errors(*, order: int, members: int) -> xr.Dataset:
    """Return each member's largest errors (dt, member), always from the same states."""
    system = lb.PointVortices(CIRCULATIONS)
    start = system.uniform(members, seed=0)
    errors = []
    for dt in STEPS:
        run = lb.simulate(
            system, start, duration=DURATION, dt=dt, save_every=DURATION / FRAMES, order=order
        )
        change = run[["H", "J"]] - run[["H", "J"]].isel(time=0)
        errors.append(abs(change).max(["time", "axis"]))
    return xr.concat(errors, xr.DataArray(STEPS, dims="dt", name="dt"))


def stages(scale: Scale) -> list[Stage]:
    members = scale.convergence_members
    return [
        Stage(
            "convergence",
            measure_errors,
            {"order": list(ORDERS)},
            {"members": members},
            lambda point: members * 0.004 * point["order"] ** 2,
            expected=("the energy of member",),
        )
    ]


def section(results: Results, scale: Scale) -> Section:
    errors = results["convergence"]
    logs = errors[["H", "J"]].clip(min=1e-17).map(np.log)

    def slope(name: str, fine: float, coarse: float) -> tuple[float, float]:
        ends = logs[name].sel(order=2)
        value, error = blocks.average(
            (ends.sel(dt=coarse) - ends.sel(dt=fine)) / np.log(coarse / fine)
        )
        return float(value), float(error)

    figure, ((left, right),) = drawing.panels(1, 2, height=3.4)
    for order, colour in ORDERS.items():
        for axes, name in ((left, "H"), (right, "J")):
            typical = np.exp(blocks.average(logs[name].sel(order=order))[0])
            label = "order 2 (the paper's)" if order == 2 else f"order {order}"
            axes.loglog(errors["dt"], typical, "o-", color=colour, label=label, markersize=4)
            axes.set(xlabel="time step Δt", ylabel=f"error in {name}")
    guide = 4 * float(np.exp(logs["H"].sel(order=2, dt=STEPS[-1]).mean()))
    left.loglog(STEPS, guide * (STEPS / STEPS[-1]) ** 2, ":", color="0.4", label="slope 2")
    drawing.legend(figure)

    return Section(
        "Accuracy of the integrator",
        [
            f"Sixteen vortices, four of strength ±5 and the rest ±1, run for {DURATION:g} time "
            f"unit from each of {scale.convergence_members} uniform placements. The paper does not "
            "give its placement or duration, so slopes can be compared and heights cannot."
        ],
        [
            Claim(
                "The energy error is of second order in the time step.",
                [
                    between(
                        "slope over the three finest steps",
                        *slope("H", STEPS[-1], STEPS[-3]),
                        1.8,
                        2.2,
                    )
                ],
            ),
            Claim(
                "Momentum is kept to rounding error, which grows as the step shrinks.",
                [
                    between("largest error", errors["J"].sel(order=2).max().item(), 0, high=1e-11),
                    between("slope", *slope("J", STEPS[-1], STEPS[0]), high=0),
                ],
            ),
        ],
        [Picture("convergence", "A run's largest error, as a geometric mean over runs.", figure)],
    )
