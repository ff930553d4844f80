"""Every model's gradient in the death counts against central differences, under `jit` and `vmap`.

The counts are the Danish sample's, which has cells with no deaths, and a synthetic tenth of it, which also
has cells with no exposure. Each model is compiled anew, so all of them take a quarter of an hour.
"""

import argparse
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmort as jm
from jaxmort.cli import values
from jaxmort.models import registry

MODELS = [
    *(name for name in registry.PRESETS if name not in ("un", "line") and not name.endswith("bayes")),
    "sex-ratio:lee-carter",
    "apc-skew:lee-carter",
]
DIRECTIONS, STEP, HORIZON = 4, 1e-6, 40


def populations() -> jm.Mortality:
    data = jm.load_sample("denmark")
    deaths, exposures = (x[0] for x in data.counts("The check"))
    few, exposed = np.random.default_rng(0).poisson(deaths / 10).astype(float), exposures / 10
    few[:, ::3, -3:-1] = exposed[:, ::3, -3:-1] = 0
    labels = {name: getattr(data, name) for name in ("sexes", "years", "ages", "widths")}
    return jm.Mortality.from_counts(
        deaths=[deaths, few], exposures=[exposures, exposed], populations=("denmark", "small"), **labels
    )


def check(name: str, data: jm.Mortality) -> str:
    model = jm.model(name, **({"draws": 0} if name == "mfdm" else {}))
    deaths, exposures = data.counts("The check")
    group = (deaths, exposures) if model.needs().benchmark else None

    def figures(deaths: Any, exposure: Any) -> tuple[Any, Any]:
        fit = jm.fit_counts(model, deaths, exposure, ages=data.ages, benchmark=group)
        rates = fit.forecast(HORIZON)
        e0 = jm.life_expectancy(rates[1, -1], widths=data.widths)
        found = jnp.stack([e0, jm.annuity(jm.cohort(rates[1], 65), 65)])
        return found, (found, rates)

    start = time.perf_counter()
    program = jax.jit(jax.vmap(jax.jacrev(figures, has_aux=True)))
    gradients, (_, rates) = jax.block_until_ready(program(deaths, exposures))
    seconds, errors = time.perf_counter() - start, []
    for direction in np.random.default_rng(1).normal(size=(DIRECTIONS, *deaths.shape)) * deaths:
        above, below = (program(deaths + step * direction, exposures)[1][0] for step in (STEP, -STEP))
        terms = gradients * direction[:, None]
        # Relative to the size that such a sum has, since any one of them can cancel by chance.
        size = np.sqrt(np.sum(terms**2, axis=(2, 3, 4)))
        errors.append(np.abs((above - below) / (2 * STEP) - terms.sum(axis=(2, 3, 4))) / size)
    labelled = jm.fit(data, model).forecast(HORIZON).to_mortality().rates
    apart = np.max(np.abs(rates - labelled) / np.maximum(labelled, 1e-300))
    worst = " ".join(f"{error:8.0e}" for error in np.max(errors, axis=0).ravel())
    return f"{name:<22} {worst} {np.isfinite(gradients).all()!s:>7} {apart:9.0e} {seconds:7.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=values.names, default=MODELS)
    names, data = parser.parse_args().models, populations()
    warnings.simplefilter("ignore", jm.Note)
    print(f"{'':<22} {'Denmark':>17} {'small':>17}")
    print(f"{'model':<22} {'      e0  annuity ' * 2} finite  from fit seconds")
    for name in names:
        print(check(name, data), flush=True)


if __name__ == "__main__":
    main()
