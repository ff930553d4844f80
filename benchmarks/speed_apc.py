"""Effective samples per second of the age-period-cohort model: the USA's last 61 years at ages 0-45.

The baseline is the same posterior as it would usually be written in NumPyro: effects looked up by index,
an intercept at centred predictors, and a diagonal metric. Both use one driver, and warm-up counts.
The baseline's trajectories are far longer, so it takes minutes: run it with --baseline.
"""

import argparse

import jax.numpy as jnp
import numpy as np
import numpyro
import timing
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from numpyro import distributions

import jaxmort as jm
from jaxmort.numerics.mixing import diagnose
from jaxmort.numerics.sampling import Nuts, sample

YEARS, AGES = 61, 46


def usual(ratios: Float[Array, "year age"]) -> None:
    def flat(name: str, *shape: int) -> Array:
        return numpyro.sample(name, distributions.Normal().expand(shape).mask(False))

    t, x = np.indices(ratios.shape)
    effects = jnp.pad(flat("age", AGES - 1), (1, 0))[x] + jnp.pad(flat("period", YEARS - 2), 1)[t]
    effects += jnp.pad(flat("cohort", YEARS + AGES - 2), (1, 0))[t - x + AGES - 1]
    intercept = flat("centred_intercept") - effects.mean()
    ages = np.arange(AGES)
    shape = flat("omega") * ages
    mean = np.sqrt(2 / np.pi) * shape / jnp.sqrt(1 + shape**2)
    scale = jnp.exp(flat("gamma") * ages) / jnp.sqrt(1 - mean**2)
    z = (ratios - intercept - effects) / scale + mean
    numpyro.factor("likelihood", jnp.sum(norm.logcdf(shape * z) - z**2 / 2 - jnp.log(scale)))
    numpyro.factor("prior", distributions.StudentT(3, 0.6, 2.5).log_prob(intercept))


def show(name: str, seconds: float, ess: np.ndarray, r_hat: float, gamma: float, omega: float) -> None:
    print(
        f"{name:<14} {seconds:6.1f} s; effective samples a second: least {np.nanmin(ess) / seconds:,.1f}, "
        f"median {np.nanmedian(ess) / seconds:,.1f}; R-hat {r_hat:.3f}; gamma {gamma:.4f}, omega {omega:.4f}"
    )


def main(draws: int, baseline: bool) -> None:
    timing.print_machine()
    data = jm.load_sample("usa").both_sexes()
    data = data.select(years=data.years[-YEARS:], ages=range(AGES))
    print(f"{data.years[0]}-{data.years[-1]}; 4 chains of {draws} draws after as many of warm-up")
    first, (terms, seconds) = (
        timing.timed(lambda: jm.apc(data, warmup=draws, draws=draws).terms()) for _ in "12"
    )
    means = terms.groupby("term")["mean"].first()
    show("jaxmort", seconds, terms["ess"].to_numpy(), terms["r_hat"].max(), means["gamma"], means["omega"])
    print(f"  its first call, which compiles: {first[1]:.1f} s")
    if not baseline:
        return
    shapes = {"age": (AGES - 1,), "period": (YEARS - 2,), "cohort": (YEARS + AGES - 2,)}
    starts = {name: np.zeros((4, *shape)) for name, shape in shapes.items()}
    starts |= {"centred_intercept": np.full(4, 0.6), "gamma": np.full(4, -0.05), "omega": np.full(4, 0.05)}
    ratios = np.log(data.rates[0, 1] / data.rates[0, 0])
    chains, seconds = timing.timed(
        lambda: sample(usual, (ratios,), Nuts(4, draws, draws), seed=0, starts=starts)
    )
    found = diagnose(chains.draws, chains.diverging)
    slopes = (chains.draws[name].mean() for name in ("gamma", "omega"))
    show("usual NumPyro", seconds, np.hstack(list(found.ess.values())), found.highest_r_hat, *slopes)
    print(f"  with its compilation; {chains.steps.mean():.0f} gradients a draw")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="of each chain (default: 1000)")
    parser.add_argument("--baseline", action="store_true", help="also run the usual NumPyro model")
    main(**vars(parser.parse_args()))
