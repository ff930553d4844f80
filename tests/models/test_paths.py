import jax
import jax.numpy as jnp
import numpy as np

from jaxmort.models.index_processes import fit_processes
from jaxmort.models.paths import Sampler
from jaxmort.models.terms import Factors, Index

CHANGES = np.random.default_rng(0).normal(size=(2, 7))


def part(indices, ages, noise=None):
    """Walks that each move one of three ages."""
    labels = tuple(Index("k", "total", "drift") for _ in ages)
    return Factors(
        jnp.zeros((1, 3)), jnp.eye(3)[np.array(ages), None], indices, jnp.zeros((1, 3)), labels, noise
    )


def simulated(parts, **options):
    def paths(parts):
        fits = [fit_processes(one.indices[None], one.labels) for one in parts]
        sampler = Sampler.of(parts, jax.tree.map(lambda x: x[0], fits), 2, drift_uncertainty=False, **options)
        return jax.vmap(lambda key: sampler.log_rates(sampler.draw(key)))(
            jax.random.split(jax.random.key(0), 4000)
        )

    return np.asarray(jax.jit(paths)(parts))[:, 0]


def test_resampling_takes_whole_years_across_parts_and_noise_skips_its_padding():
    walks = np.cumsum(np.insert(CHANGES, 0, 0, axis=1), axis=1)
    padded = np.insert(walks[:1], [0, 0], np.nan, axis=1)
    noise = np.array([[[np.nan] * 3], [[0, 0, -1.0]], [[0, 0, 1.0]]])
    paths = simulated([part(padded, [0], noise), part(walks[1:], [1])], errors="resampled")
    mean = CHANGES.mean(axis=1, keepdims=True)
    years = (mean + (CHANGES - mean) * np.sqrt(7 / 6)).T  # With the variance of the normal shocks.
    distance = np.abs((paths[:, 1, :2] - paths[:, 0, :2])[:, None] - years).max(axis=-1)
    assert distance.min(axis=1).max() < 1e-12
    np.testing.assert_allclose(np.bincount(distance.argmin(axis=1)) / 4000, 1 / 7, atol=0.02)
    assert set(paths[..., 2].ravel()) == {-1, 1} and abs(paths[..., 2].mean()) < 0.04


def test_indices_that_are_dependent_or_exact_are_simulated_as_such():
    walk = np.cumsum(CHANGES[0])
    paths = simulated([part(np.stack([walk, -2 * walk, np.arange(7.0)]), [0, 1, 2])])
    np.testing.assert_allclose(paths[..., 1], -2 * paths[..., 0], atol=1e-12)
    np.testing.assert_allclose(paths[..., 2], np.tile([7, 8], (4000, 1)))
    np.testing.assert_allclose(
        paths[..., 0].var(axis=0), np.diff(walk).var(ddof=1) * np.array([1, 2]), rtol=0.08
    )
