import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.runtime import grids, sizing
from jaxmort.sweeps.job import Job

AGES = np.arange(100.0)


@jax.jit
def two_curves(a, b, c):
    return {
        "shared": jnp.exp(-c * AGES).sum(),
        "own": jnp.sin(a * b + jnp.cos(b * AGES)[:2]) + c,
        "fixed": 2.0,
    }


@pytest.mark.parametrize("sizes", [(3, 70, 11), (2, 3, 1000), (41, 1, 30)])
def test_a_grid_shares_work_and_gives_numpys_rows_in_chunks_of_any_size(sizes):
    axes = {name: np.linspace(0.1, 1, size) for name, size in zip("abc", sizes, strict=True)}
    a, b, c = (x.ravel() for x in np.meshgrid(*axes.values(), indexing="ij"))
    fn = two_curves if sizes[2] < 1000 else lambda a, b, c: two_curves(a, b, a) | {"c2": 2 * c}
    assert Job(fn, jm.grid(**axes), None, None).program.layout.tile is not None
    rows = jm.sweep(fn, **axes)
    third = c if sizes[2] < 1000 else a
    np.testing.assert_allclose(rows["shared"], np.exp(-third[:, None] * AGES).sum(axis=1), rtol=1e-13)
    np.testing.assert_allclose(rows["own_1"], np.sin(a * b + np.cos(b)) + third, rtol=1e-13)
    assert (rows["fixed"] == 2).all()
    pd.testing.assert_frame_equal(jm.sweep(fn, chunk_size=257, **axes), rows, check_exact=True)


def test_the_female_life_table_is_shared_along_the_male_excess():
    def gap(curve, excess, t):
        return jm.sex_gap(jm.CoherentSurface(curve, curve * excess, omega=100), t)

    curves = jm.Tabulated(np.exp(np.array([[-10], [-9]]) + 0.1 * AGES))
    axes = {"curve": curves, "excess": np.linspace(1, 2, 40), "t": np.linspace(-20, 20, 16)}
    assert Job(gap, jm.grid(**axes), None, None).program.layout.tile.shape[1:] == (20, 16)
    rows = jm.sweep(gap, **axes)
    rates = np.asarray(curves.rates)[rows["curve"]] * np.exp(-0.02 * rows["t"].to_numpy())[:, None]
    for column, m in (("e_female", rates), ("e_male", rates * rows["excess"].to_numpy()[:, None])):
        expected = np.sum(np.exp(m - np.cumsum(m, axis=1)) * -np.expm1(-m) / m, axis=1)
        np.testing.assert_allclose(rows[column], expected, rtol=1e-12)


def test_nothing_is_tiled_where_nothing_is_shared_or_memory_ran_out():
    traced = jax.make_jaxpr(lambda a, b: jnp.exp(a * b * AGES).sum())(1.0, 1.0)
    assert grids.tile_for(traced, grids.Grid((100, 20), (0, 1)), 512) is None
    layout = sizing.Layout((0, 1), 64, 8, {}).tiled(grids.Tile((5, 30), ((0,), (1,))))
    assert layout.shares(990).tolist() == [510, 480]
    assert (layout.halved().tile, layout.halved().period) == (None, 1)
