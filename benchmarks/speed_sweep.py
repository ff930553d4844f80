"""The gap with both derivatives, and the zenith, through `jm.sweep`, against NumPy and Numba."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import baselines
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from baselines import AGES, ALPHA, RHO
from timing import print_machine, print_ratios, race, timed
from zenith_baselines import numba_zeniths, numpy_newton, numpy_zeniths

import jaxmort as jm

SHAPES = {
    "beta": np.linspace(0.08, 0.12, 16),
    "delta_alpha": np.linspace(0.8, 1.6, 16),
    "delta_beta": np.linspace(-0.012, -0.002, 16),
}
AXES = SHAPES | {"t": np.linspace(-100, 100, 16)}
CORES = f"{os.cpu_count()} cores"


def tabulated_gap(beta: jax.Array, delta_alpha: jax.Array, delta_beta: jax.Array, t: jax.Array) -> Any:
    """110 rates for each sex, written for one scenario."""
    ages = jnp.arange(float(AGES))
    female = jm.Tabulated(jnp.exp(ALPHA + beta * ages))
    male = jm.Tabulated(jnp.exp(ALPHA + delta_alpha + (beta + delta_beta) * ages))
    return jm.sex_gap(jm.CoherentSurface(female, male, rho=RHO), t)


def laws(beta: jax.Array, delta_alpha: jax.Array, delta_beta: jax.Array) -> jm.CoherentSurface:
    female, male = jm.Gompertz(ALPHA, beta), jm.Gompertz(ALPHA + delta_alpha, beta + delta_beta)
    return jm.CoherentSurface(female, male, rho=RHO)


def compare(
    title: str, ours: Callable[[], Any], columns: list[str], others: dict[str, Callable[[], Any]]
) -> None:
    rows, first_call = timed(ours)
    for fn in others.values():
        np.testing.assert_allclose(fn().T, rows[columns], rtol=0, atol=1e-8)
    print_ratios(f"{len(rows):,} {title}", race({f"jaxmort, {CORES}": ours} | others), first_call)


def gaps() -> None:
    def row_by_row(table: Any) -> dict[str, Callable[[], Any]]:
        inputs = [np.array(table[name]) for name in AXES]
        return {
            "NumPy, whole arrays, 1 core": partial(baselines.numpy_arrays, *inputs),
            "NumPy, jaxmort's recurrence, 1 core": partial(baselines.numpy_recurrence, *inputs),
            f"Numba, that recurrence, {CORES}": partial(baselines.numba_parallel, *inputs),
        }

    sharing = {
        "NumPy, sharing the same work, 1 core": partial(baselines.numpy_grid, *AXES.values()),
        f"Numba, sharing it, vectorised by hand, {CORES}": partial(baselines.numba_grid, *AXES.values()),
    }
    grid, columns = jm.grid(**AXES), ["theta", "theta_dot", "theta_ddot"]
    on_grid = row_by_row(grid.take(0, grid.size)) | sharing
    compare(
        "gaps with both derivatives, on a grid", lambda: jm.sweep(tabulated_gap, **AXES), columns, on_grid
    )
    random = np.random.default_rng(0)
    table = pd.DataFrame({name: random.uniform(x[0], x[-1], grid.size) for name, x in AXES.items()})
    compare(
        "such rows that share nothing", lambda: jm.sweep(tabulated_gap, table), columns, row_by_row(table)
    )


def zeniths() -> None:
    grid = jm.grid(**SHAPES | {"beta": np.linspace(0.08, 0.12, 256)})
    inputs = grid.take(0, grid.size).values()
    others = {
        "NumPy, exp1 and Newton steps, 1 core": partial(numpy_newton, *inputs),
        "NumPy, jaxmort's start and steps, 1 core": partial(numpy_zeniths, *inputs),
        f"Numba, those steps and polynomials, {CORES}": partial(numba_zeniths, *inputs),
    }
    ours = partial(jm.sweep, lambda **shape: jm.zenith(laws(**shape)), grid)
    compare("Gompertz zeniths", ours, ["a_max", "theta_max"], others)


if __name__ == "__main__":
    print_machine()
    gaps()
    zeniths()
