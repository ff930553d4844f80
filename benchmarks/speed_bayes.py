"""Effective samples per second of the Bayesian models, on the Danish sample: 2 sexes, 39 years, 100 ages.

Seconds are those of the whole `jm.fit`: finding the whitening, warm-up, draws and diagnostics. The effective
sample size is the least of any parameter. The baseline is Lee-Carter for one sex as it would usually be
written in NumPyro, with a diagonal metric, started at the posterior means: run it with --baseline.
"""

import argparse
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import timing
from jaxtyping import Array, Float
from numpyro import distributions

import jaxmort as jm
from jaxmort.numerics.mixing import diagnose
from jaxmort.numerics.sampling import Nuts, sample


def usual(deaths: Float[Array, "year age"], exposures: Float[Array, "year age"]) -> None:
    years, ages = deaths.shape
    a = numpyro.sample("a", distributions.Normal(0, 10).expand([ages]))
    b = numpyro.sample("b", distributions.Dirichlet(jnp.ones(ages)))
    drift = numpyro.sample("drift", distributions.Normal(0, 10**0.5))
    sigma = numpyro.sample("sigma", distributions.Exponential(0.1))
    k = jnp.pad(numpyro.sample("k", distributions.Normal().expand([years - 1]).mask(False)), (1, 0))
    numpyro.factor("walk", distributions.Normal(drift, sigma).log_prob(jnp.diff(k)).sum())
    dispersion = 1 / numpyro.sample("excess", distributions.HalfNormal())
    means = exposures * jnp.exp(a + jnp.outer(k, b))
    numpyro.sample("deaths", distributions.NegativeBinomial2(means, dispersion), obs=deaths)


def main(models: list[str], baseline: bool) -> None:
    timing.print_machine()
    warnings.simplefilter("ignore", jm.Note)
    data = jm.load_sample("denmark")
    for name in models:
        (_, cold), (fit, warm) = (timing.timed(lambda name=name: jm.fit(data, name)) for _ in "12")
        r_hat, ess, divergences = fit.summary().loc[0, ["r_hat", "ess", "divergences"]]
        print(
            f"{name:<17} ESS {ess:,.0f}, R-hat {r_hat:.3f}, {divergences:.0f} divergences; "
            f"warm {warm:.1f} s, {ess / warm:,.0f} a second; cold {cold:.1f} s, {ess / cold:,.0f} a second",
            flush=True,
        )
    if not baseline:
        return
    terms = jm.fit(data, "lee-carter-bayes").terms().query("sex == 'female'")
    a, b, k = (terms.loc[terms["term"] == name, "value"].to_numpy() for name in "abk")
    means = {"a": a + b * k[0], "b": abs(b) / abs(b).sum(), "k": k[1:] - k[0]}
    means |= {"drift": np.diff(k).mean(), "sigma": np.diff(k).std(), "excess": 1e-3}
    starts = {name: np.stack([x] * 4) for name, x in means.items()}
    cells = tuple(x[0, 0] for x in data.counts("The baseline"))
    chains, seconds = timing.timed(lambda: sample(usual, cells, Nuts(4, 300, 500), seed=0, starts=starts))
    found = diagnose(chains.draws, chains.diverging)
    print(
        f"usual NumPyro, females alone: {found}; {seconds:.0f} s with its compilation, "
        f"{found.least_ess / seconds:,.1f} a second; {chains.steps.mean():.0f} gradients a draw"
    )


if __name__ == "__main__":
    names = ["lee-carter-bayes", "li-lee-bayes"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="*", choices=names, default=names, help="default: both")
    parser.add_argument("--baseline", action="store_true", help="also run the usual NumPyro model")
    main(**vars(parser.parse_args()))
