import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from scipy import signal, stats

from jaxmort.messages import InputError, Note
from jaxmort.numerics.mixing import diagnose
from jaxmort.numerics.sampling import Chains, Nuts, sample, to_arviz

SAMPLER = Nuts(chains=4, warmup=130, draws=410)
COUNTS = np.array([3.0, 40.0])


def poisson_rates(counts):
    import numpyro
    from numpyro import distributions

    rate = numpyro.sample("rate", distributions.Gamma(2.0, 1.0).expand([2]))
    numpyro.deterministic("total", rate.sum())
    numpyro.factor("counts", counts @ jax.numpy.log(rate) - rate.sum())


@pytest.fixture(scope="module")
def chains():
    return sample(poisson_rates, (COUNTS,), SAMPLER, seed=1)


def test_draws_follow_the_conjugate_posterior(chains):
    assert chains.draws["rate"].shape == (4, 410, 2)
    for draws, count in zip(chains.draws["rate"][:, ::3].reshape(-1, 2).T, COUNTS, strict=True):
        assert stats.kstest(draws, stats.gamma(2 + count, scale=0.5).cdf).pvalue > 0.001
    np.testing.assert_allclose(chains.draws["total"], chains.draws["rate"].sum(axis=-1))
    assert not diagnose(chains.draws, chains.diverging).faults()


def test_the_seed_decides_progress_adds_up_and_nothing_compiles_again(chains, compilations):
    counted = []
    again = sample(poisson_rates, (COUNTS,), SAMPLER, seed=1, advance=counted.append)
    other = sample(poisson_rates, (COUNTS,), SAMPLER, seed=2)
    np.testing.assert_array_equal(again.draws["rate"], chains.draws["rate"])
    assert not np.isin(other.draws["rate"], chains.draws["rate"]).any()
    assert sum(counted) == SAMPLER.iterations == 2160
    assert not compilations


def test_a_density_that_is_not_finite_is_refused(chains):
    with pytest.raises(InputError, match="not finite"):
        sample(poisson_rates, (COUNTS * np.nan,), SAMPLER, seed=1)


def test_diagnostics_equal_those_of_arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        arviz = pytest.importorskip("arviz")
    draws = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(4, 1000, 2)), axis=1)
    draws[0, :, 1] *= 3
    flat = np.zeros((4, 1000))
    opened = to_arviz(Chains({"x": draws}, flat > 0, flat, flat), coords={"age": [5, 6]}, dims={"x": ["age"]})
    found = diagnose({"x": draws}, flat > 0)
    assert opened.posterior["x"].sel(age=6).shape == (4, 1000)
    np.testing.assert_allclose(found.r_hat["x"], arviz.rhat(opened)["x"], rtol=1e-10)
    np.testing.assert_allclose(found.ess["x"], arviz.ess(opened)["x"], rtol=0.02)


def test_chains_that_disagree_or_diverge_are_named():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    sites = {"good": draws, "apart": draws + np.arange(4)[:, None], "fixed": 0 * draws}
    found = diagnose(sites, draws > 3)
    assert np.isnan(found.r_hat["fixed"])
    with pytest.warns(Note, match=r"for X .*R-hat .* for apart \(.*size .* for apart \(.*diverged"):
        found.warn("X")


@pytest.mark.parametrize("bad", [{"chains": 0}, {"draws": 2.5}, {"acceptance": 1}, {"metric": "full"}])
def test_bad_settings(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Nuts(**bad)


def test_the_heavy_packages_wait_for_their_first_use():
    code = "import sys, jaxmort.numerics.sampling; sys.exit(len({'numpyro', 'arviz'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
