"""Fits on four simulated devices, which JAX can be given only before its first use."""

import jax
import numpy as np

import leastbias as lb
from support.online_loops import DT, correction, noise

SQUARES = lb.diagnostics.zonal_mean(power=2)


def step(x, push, kick):
    """It keeps the sum along the last axis."""
    return x + DT * (push - x + x.mean(-1, keepdims=True)) + kick


def options_for(axis):
    """NumPy's twin takes the same functions, and its gradient by hand."""
    if axis:
        observables = {"S": SQUARES, "T": lambda x: (x**3).mean()}
        options = {"observables": observables, "observed": {"S": [1.06] * 2, "T": 1.17}}
        return options, lambda x: 3 * x**2 / x.size
    observables = {"S": SQUARES, "T": lambda x, t: (x**3).mean(-1) * (1 + 0 * t)}
    options = {"observables": observables, "observed": {"S": 1.06, "T": 1.17}, "period": 1.0}
    return options | {"batched": True}, lambda x: 3 * x**2 / x.shape[-1]


def compare(kind, shape, axis, is_scanned):
    kicks = noise(100, *shape)
    kicks -= kicks.mean(-1, keepdims=True)
    mesh = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType[kind],))
    sharding = jax.NamedSharding(mesh, jax.P(*[None] * axis, "d", *[None] * (1 - axis)))
    (options, gradient), traces = options_for(axis), []
    plain = correction(**options, gradients={"T": gradient})
    online = correction(**options)

    @jax.jit
    def loop(x, segment, kick):
        def one(carry, _):
            push, segment = carry[1].update(carry[0])
            return (step(carry[0], push, kick), segment, push), None

        traces.append(None)
        return jax.lax.scan(one, (x, segment, 0 * x), length=segment.steps)[0]

    y, advance = np.ones(shape), jax.jit(step)
    x = jax.device_put(y, sharding)
    for kick in kicks:
        y, kick = step(y, plain.update(y), kick), jax.device_put(kick, sharding)
        if is_scanned:
            x, segment, push = loop(x, online.segment(x), kick)
            online.review(segment)
        else:
            x = advance(x, push := online.update(x), kick)
        assert push.sharding.is_equivalent_to(sharding, 2), push.sharding
    assert online.done and len(traces) == is_scanned, len(traces)
    for push in online.forcing(x, 0.0), jax.jit(online.forcing)(x, 0.0):
        assert push.sharding.is_equivalent_to(sharding, 2), push.sharding
        np.testing.assert_allclose(push, plain.forcing(y, 0.0), atol=1e-3 * abs(push).max())
        assert abs(push).max() > 0 and abs(push.sum(-1)).max() < 1e-12 * shape[-1]


def ensemble():
    """A fit of one member, with every constraint, forces many that are sharded along both axes."""
    forcings = {"even": lambda x: np.ones(8), "waves": lambda x, t: x + t}
    options = {"feedback": True, "positive": True, "dither": True, "forcings": forcings}
    online, y = correction(**options, period=1.0), 1 + noise(4, 8)
    for kick in noise(100, 8):
        online.update(1 + kick)
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(jax.sharding.AxisType.Explicit,) * 2)
    x = jax.device_put(y, jax.NamedSharding(mesh, jax.P("a", "b")))
    push = jax.jit(online.forcing)(x, 0.3)
    assert push.sharding == x.sharding
    np.testing.assert_allclose(push, online.forcing(y, 0.3), 1e-8)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    compare("Explicit", (2, 300), axis=1, is_scanned=True)
    compare("Auto", (4, 6), axis=0, is_scanned=False)
    ensemble()
    print("alike")
