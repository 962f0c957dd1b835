"""A small veros ocean with random weather, as a truth and as a biased model that reads a forcing.

It is veros's ACC set-up, a basin that opens into a circumpolar channel, on 12 x 21 x 8 cells.
The biased model has twice the eddy diffusivity, and its surface is restored 1 K too warm.
Importing this module puts veros on JAX, and JAX in double precision.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import veros
import xarray as xr
from veros import logger  # noqa: F401  (its first use would reset the log level)

# veros fixes these when its core is first imported.
veros.runtime_settings.update(
    backend="jax", loglevel="error", diskless_mode=True, use_special_tdma=False
)

from veros.core import eke, numerics  # noqa: E402
from veros.core.external import poisson_matrix, solve_stream  # noqa: E402
from veros.setups.acc import ACCSetup  # noqa: E402

DT, MONTH, YEAR = 5, 30, 360  # days
SECONDS_A_DAY = 86400
SPIN_UP = 100  # years
# From the bottom up: the levels' thickness in m, and their initial temperature in degC, which is
# near their final mean and so saves centuries of spin-up.
THICKNESS = (500.0, 450.0, 360.0, 280.0, 205.0, 140.0, 90.0, 55.0)
PROFILE = (3.6, 4.0, 4.35, 5.8, 8.45, 10.5, 11.4, 11.8)
DIFFUSIVITY = 1000.0  # m^2/s, of the truth's eddies
# The size of a step's weather: in the restoring temperature (K), and in the wind stress (N/m^2).
HEAT_NOISE, WIND_NOISE = 2.0, 0.03
DIMS = ("zt", "yt", "xt")
INSIDE = np.s_[2:-2, 2:-2]  # veros's arrays are (x, y, z), with two ghost cells around x and y


class State(NamedTuple):
    """All that a run needs to go on."""

    variables: tuple[jax.Array, ...]
    key: jax.Array
    day: int


class CoarseACC(ACCSetup):
    """The set-up on cells of 5 by 4 degrees, with a given eddy diffusivity and a source of heat."""

    @veros.veros_routine
    def set_parameter(self, state: Any) -> None:
        super().set_parameter(state)
        state.settings.update(nx=12, ny=21, nz=len(THICKNESS), dt_tracer=DT * SECONDS_A_DAY)
        # The diffusivity is given, so the budget of eddy energy can go. That of dissipation must
        # stay: without its sources the turbulent energy turns negative, and nothing convects.
        state.settings.update(enable_eke=False, enable_tempsalt_sources=True)
        state.settings.A_h *= (5 / 2) ** 3  # the viscous boundary layer must stay as wide as a cell

    @veros.veros_routine
    def set_grid(self, state: Any) -> None:
        vs = state.variables
        vs.update(
            dxt=np.full(vs.dxt.shape, 5.0), dyt=np.full(vs.dyt.shape, 4.0), dzt=np.array(THICKNESS)
        )

    @veros.veros_routine
    def set_initial_conditions(self, state: Any) -> None:
        super().set_initial_conditions(state)
        vs = state.variables
        vs.temp = jnp.broadcast_to((vs.maskT * np.array(PROFILE))[..., None], vs.temp.shape)

    @veros.veros_routine
    def set_forcing(self, state: Any) -> None:
        """Leave the surface flux to `Ocean`, which adds the weather."""

    @veros.veros_routine
    def set_diagnostics(self, state: Any) -> None:
        state.diagnostics.clear()


def _with_ghosts(field: Any) -> jax.Array:
    """The field with its ghost cells: periodic in x, and 0 beyond the walls in y."""
    rest = [(0, 0)] * (field.ndim - 2)
    return jnp.pad(jnp.pad(field, [(2, 2), (0, 0), *rest], "wrap"), [(0, 0), (2, 2), *rest])


def _dense_solver(state: Any) -> SimpleNamespace:
    """A solver for the stream function that compiles, as a product with the inverse matrix."""
    stencil, offsets, off_coast = poisson_matrix.assemble_poisson_matrix(state)
    shape = state.settings.nx, state.settings.ny
    size = shape[0] * shape[1]
    impulses = np.asarray(_with_ghosts(np.eye(size).reshape(*shape, size)))
    matrix = sum(
        np.asarray(weight)[..., None] * np.roll(impulses, (-i, -j), (0, 1))
        for weight, (i, j) in zip(stencil, offsets, strict=True)
    )
    inverse = (
        np.linalg.inv(matrix[INSIDE].reshape(size, size)) * np.asarray(off_coast)[INSIDE].ravel()
    )
    return SimpleNamespace(
        solve=lambda _state, source, _guess: _with_ghosts(
            (inverse @ source[INSIDE].ravel()).reshape(shape)
        )
    )


class Ocean:
    """The truth and the biased model. `volume` holds the cells' volumes, with 0 on land."""

    def __init__(self, *, weather: bool = True) -> None:
        self._weather = float(weather)
        self._setup = CoarseACC()
        self._setup.setup()
        self._solver = _dense_solver(self._setup.state)
        vs = self._setup.state.variables

        def axis(name: str, values: Any, **attrs: str) -> xr.DataArray:
            return xr.DataArray(np.asarray(values), dims=name, attrs=attrs)

        zt = axis("zt", vs.zt, axis="Z", units="m", positive="up")
        yt = axis("yt", vs.yt[2:-2], axis="Y", units="degrees_north")
        xt = axis("xt", vs.xt[2:-2], axis="X", units="degrees_east")
        xu = axis("xu", vs.xu[2:-2], axis="X", units="degrees_east")
        volume = (vs.area_t[..., None] * vs.dzt * vs.maskT)[INSIDE].T
        self.volume = xr.DataArray(
            np.array(volume), {"zt": zt, "yt": yt, "xt": xt}, DIMS, "volume", {"units": "m3"}
        )
        self._wet_u = xr.DataArray(
            np.array(vs.maskU[INSIDE].T), {"zt": zt, "yt": yt, "xu": xu}, ("zt", "yt", "xu")
        )

        self._at_rest = State(tuple(vs.values()), jax.random.key(0), 0)
        self._spun_up: dict[int, State] = {}
        self._month = (
            jax.jit(self._advance_month)
            .lower(*self._at_rest[:2], self._on_grid(None), 0.0)
            .compile()
        )

    def start(self, seed: int, *, years: int = SPIN_UP) -> State:
        """The truth at day 0, after a spin-up that all seeds share. `seed` sets the weather."""
        if years not in self._spun_up:
            _, state = self.run(self._at_rest, years=years, biased=False)
            self._spun_up[years] = state._replace(day=0)
        return self.reseeded(self._spun_up[years], seed)

    def reseeded(self, state: State, seed: int) -> State:
        """The same ocean with other weather to come."""
        return state._replace(key=jax.random.key(seed))

    def run(
        self,
        state: State,
        forcing: xr.Dataset | None = None,
        *,
        years: int = 1,
        biased: bool = True,
    ) -> tuple[xr.Dataset, State]:
        """Monthly means of `temp` and `u` over `years`, and the last state.

        Each step adds the forcing's `temp_tendency + temp_rate * (temp_target - temp)`, in K a day.
        """
        variables, key, day = state
        fields, means = self._on_grid(forcing), []
        for _ in range(12 * years):
            (variables, key), mean = self._month(variables, key, fields, float(biased))
            means.append(jax.device_get(mean))
        temp, u = map(np.stack, zip(*means, strict=True))

        bounds = day + MONTH * (np.arange(12.0 * years)[:, None] + [0, 1])
        time = {
            "axis": "T",
            "units": "days since 0001-01-01",
            "calendar": "360_day",
            "bounds": "time_bnds",
        }
        output = xr.Dataset(
            {
                "temp": (
                    ("time", *DIMS),
                    np.where(self.volume > 0, temp, np.nan),
                    {"units": "degC", "cell_methods": "time: mean"},
                ),
                "u": (
                    ("time", *self._wet_u.dims),
                    np.where(self._wet_u, u, np.nan),
                    {"units": "m s-1", "cell_methods": "time: mean"},
                ),
                "time_bnds": (("time", "bnds"), bounds),
            },
            {"time": ("time", bounds.mean(1), time), **self.volume.coords, **self._wet_u.coords},
        )
        return output, State(variables, key, day + YEAR * years)

    def _on_grid(self, forcing: xr.Dataset | None) -> np.ndarray:
        """The tendency, the rate and the target as one array, in veros's order."""
        if forcing is None:
            return np.zeros((3, *self.volume.shape[::-1]))
        fields = (
            forcing[["temp_tendency", "temp_rate", "temp_target"]]
            .to_dataarray()
            .sel(self.volume.coords)
        )
        return fields.transpose("variable", *DIMS[::-1]).to_numpy().astype(float)

    def _advance_month(
        self, variables: tuple[jax.Array, ...], key: jax.Array, forcing: jax.Array, bias: jax.Array
    ) -> Any:
        """The variables and key a month later, and the month's means."""
        tendency, rate, target = forcing

        def step(carry: Any, _: None) -> Any:
            temp, u = self.fields(carry[0])
            heating = tendency.T + rate.T * (target.T - temp)
            return self.step(carry[0], carry[1], heating, bias), (temp, u)

        carry, (temp, u) = jax.lax.scan(step, (variables, key), length=MONTH // DT)
        return carry, (temp.mean(0), u.mean(0))

    def fields(self, variables: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        """The temperature and the zonal velocity, in the order of `volume`."""
        vs = self._state(variables).variables
        return vs.temp[..., vs.tau][INSIDE].T, vs.u[..., vs.tau][INSIDE].T

    def step(
        self, variables: tuple[jax.Array, ...], key: jax.Array, heating: Any, bias: Any
    ) -> tuple[tuple[jax.Array, ...], jax.Array]:
        """One step, for JAX to trace. `heating` is in K a day, and the truth has `bias` 0."""
        state = self._state(variables)
        vs, (key, draw) = state.variables, jax.random.split(key)
        # Each step has new weather, in patterns of some 20 degrees.
        shape = (*self.volume.shape[:0:-1], 2)
        noise = self._weather * jax.image.resize(jax.random.normal(draw, (3, 5, 2)), shape, "cubic")
        heat, wind = jnp.moveaxis(_with_ghosts(noise), -1, 0)
        temp, calm = vs.temp[..., vs.tau], self._setup.state.variables.surface_taux
        with vs.unlock():
            vs.K_gm = vs.K_iso = jnp.full(temp.shape, (1 + bias) * DIFFUSIVITY)
            vs.forc_temp_surface = vs.t_rest * (
                vs.t_star + bias + HEAT_NOISE * heat - temp[..., -1]
            )
            vs.surface_taux = calm + WIND_NOISE * wind * vs.maskU[..., -1]
            vs.temp_source = _with_ghosts(heating.T) / SECONDS_A_DAY
        # Stand in for what cannot compile, and for what would reset the diffusivity.
        with (
            mock.patch.object(solve_stream, "get_linear_solver", lambda _: self._solver),
            mock.patch.object(numerics, "sanity_check", lambda _: True),
            mock.patch.object(eke, "set_eke_diffusivities", lambda _: None),
        ):
            self._setup.step(state)
        return tuple(vs.values()), key

    def _state(self, variables: tuple[jax.Array, ...]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self._setup.state), variables)
