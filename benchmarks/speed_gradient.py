"""What an annuity's gradient in all 2 x 50 x 100 death counts costs, as a multiple of the annuity itself.

The counts are synthetic: Poisson deaths at the rates of the USA, among 500,000 births a year of each sex.
"""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np
from timing import print_machine, print_ratios, race, timed

import jaxmort as jm
from jaxmort.cli import values

MODELS = ["lee-carter", "lee-carter-poisson", "li-lee", "coda", "sex-ratio:lee-carter"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=values.names, default=MODELS)
    parser.add_argument("--zeros", action="store_true", help="empty some cells, so that stand-ins are needed")
    arguments = parser.parse_args()
    data = jm.load_sample("usa").both_sexes().select(years=range(1970, 2020), ages=range(100))
    exposure = 5e5 * np.exp(-np.cumsum(data.rates[0], axis=-1))
    deaths = jax.numpy.asarray(np.random.default_rng(0).poisson(exposure * data.rates[0]), float)
    deaths = deaths.at[:, ::7, 9].set(0) if arguments.zeros else deaths

    def cost(model: str, deaths: Any) -> jax.Array:
        rates = jm.fit_counts(model, deaths, exposure, ages=data.ages).forecast(35)
        return jm.annuity(jm.cohort(rates, 65), 65).sum()

    print_machine()
    for model in arguments.models:
        value, both = (
            partial(jax.jit(fn(partial(cost, model))), deaths) for fn in (lambda f: f, jax.value_and_grad)
        )
        first = [timed(fn)[1] for fn in (value, both)]
        seconds = race(
            {"the annuity": value, f"with its gradient in {deaths.size:,} counts": both}, rounds=30
        )
        print_ratios(model, seconds)
        print(f"  the first calls, which compile: {first[0]:.1f} s and {first[1]:.1f} s")


if __name__ == "__main__":
    main()
