"""A Bayesian model of your own: jaxmort's negative binomial log-likelihood inside NumPyro.

Danish men and women aged 60 to 89 have a Gompertz curve in each year, and deaths that vary more than
Poisson's. The curves' levels are sampled, with a prior that smooths them over time. All else stays as fitted.
"""

import argparse

import common
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions, infer

import jaxmort as jm


def model(fit: jm.CountFit) -> None:
    """The mean of the sexes' log rates at age 75 is a random walk with drift."""
    alpha, beta = (fit.parameters[name][0] for name in ("alpha", "beta"))
    # A flat prior on each year's departure from the maximum likelihood, in per cent.
    departure = numpyro.sample("departure", distributions.Normal().expand(alpha.shape).mask(False))
    drift = numpyro.sample("drift_per_cent", distributions.Normal(0, 5))
    shock = numpyro.sample("shock_per_cent", distributions.HalfNormal(5))
    numpyro.factor(
        "walk",
        distributions.Normal(drift, shock).log_prob(jnp.diff(100 * (alpha + 75 * beta) + departure)).sum(),
    )
    spread = numpyro.sample("overdispersion_per_cent", distributions.HalfNormal(10))
    loglik = fit.log_likelihood({"alpha": (alpha + departure / 100)[None]}, dispersion=(100 / spread) ** 2)
    numpyro.factor("deaths", loglik.sum())


def main(arguments: argparse.Namespace) -> None:
    data = jm.load_sample("denmark").select(ages=range(60, 90))
    deaths, exposure = (cells[0] for cells in data.counts("The example"))
    fit = jm.fit_counts("gompertz", deaths, exposure, ages=data.ages, widths=data.widths)
    sampler = infer.MCMC(
        infer.NUTS(model), num_warmup=arguments.draws, num_samples=arguments.draws, progress_bar=False
    )
    sampler.run(jax.random.key(0), fit)
    draws = {name: x for name, x in sampler.get_samples().items() if x.ndim == 1}
    table = pd.DataFrame(
        [(name, np.mean(x), *np.quantile(x, [0.025, 0.975])) for name, x in jax.device_get(draws).items()],
        columns=["parameter", "mean", "lower", "upper"],
    )
    common.show("The posterior, with 95% intervals", table)
    common.save(table, arguments.out, "numpyro_gompertz")


if __name__ == "__main__":
    parser = common.parser(__doc__, data=None)
    parser.add_argument("--draws", type=int, default=500, help="after as many of warm-up")
    common.run(main, parser)
