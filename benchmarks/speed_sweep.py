"""The gap with both derivatives, and the zenith, through `jm.sweep`, against NumPy, Numba and SciPy."""

from typing import Any

import baselines
import jax
import jax.numpy as jnp
import numpy as np
from baselines import AGES, ALPHA, RHO
from timing import print_machine, print_ratios, race, timed

import jaxmort as jm

SHAPES = {
    "beta": np.linspace(0.08, 0.12, 16),
    "delta_alpha": np.linspace(0.8, 1.6, 16),
    "delta_beta": np.linspace(-0.012, -0.002, 16),
}
AXES = SHAPES | {"t": np.linspace(-100, 100, 16)}
SCIPY_LOOP = 256


def tabulated_gap(beta: jax.Array, delta_alpha: jax.Array, delta_beta: jax.Array, t: jax.Array) -> Any:
    """110 rates for each sex, computed anew for every scenario, as the baselines do."""
    ages = jnp.arange(float(AGES))
    female = jm.Tabulated(jnp.exp(ALPHA + beta * ages))
    male = jm.Tabulated(jnp.exp(ALPHA + delta_alpha + (beta + delta_beta) * ages))
    return jm.sex_gap(jm.CoherentSurface(female, male, rho=RHO), t)


def laws(beta: jax.Array, delta_alpha: jax.Array, delta_beta: jax.Array) -> jm.CoherentSurface:
    female, male = jm.Gompertz(ALPHA, beta), jm.Gompertz(ALPHA + delta_alpha, beta + delta_beta)
    return jm.CoherentSurface(female, male, rho=RHO)


def gaps() -> None:
    rows, first_call = timed(lambda: jm.sweep(tabulated_gap, **AXES))
    inputs = [np.array(rows[name]) for name in AXES]
    others = {
        "NumPy, whole arrays": lambda: baselines.numpy_arrays(*inputs),
        "NumPy, jaxmort's recurrence in cached blocks": lambda: baselines.numpy_recurrence(*inputs),
        "Numba, parallel": lambda: baselines.numba_parallel(*inputs),
    }
    for fn in others.values():
        np.testing.assert_allclose(fn().T, rows[["theta", "theta_dot", "theta_ddot"]], rtol=0, atol=1e-11)
    seconds = race({"jaxmort": lambda: jm.sweep(tabulated_gap, **AXES)} | others)
    print_ratios(f"theta and both derivatives, {len(rows):,} scenarios of {AGES} ages", seconds, first_call)

    def continuous() -> Any:
        return jm.sweep(lambda t, **shape: jm.sex_gap(laws(**shape), t), **AXES)

    first_call = timed(continuous)[1]
    print_ratios("The same for continuous Gompertz laws", race({"jaxmort": continuous}), first_call)


def zeniths() -> None:
    axes = SHAPES | {"beta": np.linspace(0.08, 0.12, 256)}

    def ours() -> Any:
        return jm.sweep(lambda **shape: jm.zenith(laws(**shape)), **axes)

    rows, first_call = timed(ours)
    some = rows.sample(SCIPY_LOOP, random_state=0)

    def loop() -> np.ndarray:
        return np.array([baselines.scipy_zenith(*shape) for shape in some[list(axes)].to_numpy().tolist()])

    np.testing.assert_allclose(loop()[:, 0], some["a_max"], rtol=0, atol=1e-4)
    np.testing.assert_allclose(loop()[:, 1], some["theta_max"], rtol=0, atol=1e-7)
    name = f"SciPy loop, scaled up from {SCIPY_LOOP}"
    seconds = race({"jaxmort": ours, name: loop})
    seconds[name] *= len(rows) / SCIPY_LOOP
    print_ratios(f"{len(rows):,} Gompertz zeniths", seconds, first_call)


if __name__ == "__main__":
    print_machine()
    gaps()
    zeniths()
