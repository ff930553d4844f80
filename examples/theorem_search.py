"""Search for a gap with two modes, dropping one hypothesis of Jallbjørn and Jarner's Theorem 1 at a time.

Each search bends a synthetic Gompertz pair in the ways that dropping its hypothesis allows, and climbs with
Adam until the gap rises, falls, rises and falls over five times. `check_unimodality` and a dense count then
judge what it found. `full_range` is not searched: a part of a curve with one mode cannot have two.

Given HMD's folder, it also finds the real curves that have several modes, asks whether the observed rates
have them too, and names the country-year that is nearest to having two.
"""

import argparse
from pathlib import Path

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import real_modes
from matplotlib.figure import Figure

import jaxmort as jm
from jaxmort.gap.theorem import HYPOTHESES
from jaxmort.plots import style

BENDS = ("shape", "excess", "crossing", "tilt", "drift", "level")
FREED = {
    "condition_18": ("shape", "excess"),
    "ratio_above_one": ("shape", "crossing"),
    "uniform_improvement": ("tilt",),
    "constant_ratio": ("drift",),
    "positive_improvement": ("level",),
}
BUMPS, DIP = 9, 0.5
"""A bend is a sum of so many bumps. A search is content with rises and falls of `DIP` years."""
AGES, TIMES = np.linspace(0, 110, 221), np.linspace(-12, 12, 481)


def log_rates(weights: jax.Array, x: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Female and male log rates. With no bends they are a Gompertz pair that meets every hypothesis."""

    def bend(name: str, at: jax.Array, first: float, last: float) -> jax.Array:
        place = (jnp.asarray(at)[..., None] - first) / (last - first) * (BUMPS - 1)
        return jnp.sum(weights[BENDS.index(name)] * jnp.exp(-((place - jnp.arange(BUMPS)) ** 2)), axis=-1)

    slope = 0.09 * jnp.exp(bend("tilt", t, -7, 3))
    female = -6.5 + slope * (x - 40) + bend("shape", x, 0, 110) - t + bend("level", t, -7, 3)
    excess = 0.5 * jnp.exp(bend("excess", x, 0, 110) + bend("drift", t, -7, 3))
    return female, female + excess + bend("crossing", x, 0, 110)


def surface(weights: jax.Array) -> jm.Surface:
    return jm.Surface(
        lambda x, t: jnp.exp(log_rates(weights, x, t)[0]), lambda x, t: jnp.exp(log_rates(weights, x, t)[1])
    )


def breaches(weights: jax.Array) -> dict[str, jax.Array]:
    """How far it is from the two hypotheses that a bend could break in passing, with some room to spare."""
    fall = -jnp.diff(jnp.stack(log_rates(weights, AGES[::220, None], TIMES[::4])), axis=-1) / 0.2
    female, male = log_rates(weights, AGES, 0.0)
    # Condition 18: at equal cumulative hazards, the ratio of male to female rates never rises.
    z_female, z_male = (jnp.log(jnp.cumsum(jnp.exp(m[1:]) + jnp.exp(m[:-1]))) for m in (female, male))
    rise = jnp.diff(jnp.interp(z_female, z_male, male[1:]) - female[1:])
    shared = (z_female[:-1] > z_male[0]) & (z_female[1:] < z_male[-1])
    return {
        "positive_improvement": jax.nn.relu(0.1 - fall).sum(),
        "condition_18": 20 * jnp.sum(jax.nn.relu(rise + 1e-3) * shared),
    }


def loss(found: tuple[jax.Array, jax.Array], free: jax.Array, guarded: dict[str, jax.Array]) -> jax.Array:
    weights, spacing = found[0] * free[:, None], found[1]
    times = spacing[0] + jnp.cumsum(jnp.append(0, 0.5 + jax.nn.softplus(spacing[1:])))
    theta = jax.vmap(lambda t: real_modes.gap(*midpoint_rates(weights, t), 0.5))(times)
    shortfall = jax.nn.relu(DIP - jnp.diff(theta) * jnp.array([1, -1, 1, -1]))
    penalty = sum(guarded[name] * size for name, size in breaches(weights).items())
    return shortfall.sum() + penalty + 0.01 * jnp.sum(weights**2)


def midpoint_rates(weights: jax.Array, t: jax.Array, step: float = 0.5) -> jax.Array:
    return jnp.exp(jnp.stack(log_rates(weights, np.arange(step / 2, 110, step), t)))


def search(starts: int, steps: int, seed: int) -> np.ndarray:
    """The best weights for each dropped hypothesis. All searches and starts are one batch."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    def climb(found: tuple, *task: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(state: tuple, _: None) -> tuple[tuple, None]:
            updates, inner = optimiser.update(jax.grad(loss)(state[0], *task), state[1])
            return (optax.apply_updates(state[0], updates), inner), None

        found = jax.lax.scan(step, (found, optimiser.init(found)), length=steps)[0][0]
        return found[0] * task[0][:, None], loss(found, *task)

    random = np.random.default_rng(seed)
    first = (
        random.normal(0, 0.1, (starts, len(BENDS), BUMPS)),
        random.normal([-7, 1, 1, 1, 1], 0.7, (starts, 5)),
    )
    free = np.array([np.isin(BENDS, names) for names in FREED.values()], float)
    dropped = np.array(list(FREED))
    guarded = {
        "positive_improvement": 1.0 * (dropped != "positive_improvement"),
        "condition_18": 1.0
        * (dropped == "ratio_above_one"),  # The other bends keep a Gompertz pair at each t.
    }
    every = jax.vmap(jax.vmap(climb, (0, None, None)), (None, 0, 0))
    weights, losses = jax.jit(every)(first, free, guarded)
    return np.asarray(weights)[np.arange(len(FREED)), np.nanargmin(losses, axis=1)]


def judge(weights: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each search, and its gap at `TIMES`."""
    check = jax.jit(lambda one: jm.check_unimodality(surface(one)))
    dense = jax.jit(jax.vmap(lambda one, t: real_modes.gap(*midpoint_rates(one, t, 0.05), 0.05), (None, 0)))
    rows, gaps = [], np.array([dense(one, TIMES) for one in weights])
    for dropped, one, theta in zip(FREED, weights, gaps, strict=True):
        verdict, peaks = check(one), real_modes.peaks(theta)
        failed = [name for name in HYPOTHESES if not getattr(verdict, name).holds]
        found = failed == [dropped] and verdict.modes == len(peaks) > 1
        dip = peaks[1][1] if len(peaks) > 1 else np.nan
        rows.append((dropped, " ".join(failed), int(verdict.modes), len(peaks), dip, bool(found)))
    return pd.DataFrame(rows, columns=["dropped", "violated", "modes", "dense_modes", "dip", "found"]), gaps


def draw(table: pd.DataFrame, gaps: np.ndarray) -> Figure:
    for ax, row, theta in zip(style.panels(len(table), 3, (3.2, 2.6)), table.itertuples(), gaps, strict=True):
        ax.plot(TIMES, theta, color=style.BLUE if row.found else style.GREY)
        title = f"Without {row.dropped}" + ("" if row.found else ":\nno counterexample")
        figure = style.finish(ax, title=title, x="Time", y="Synthetic gap (years)")
    return figure


def main(arguments: argparse.Namespace) -> None:
    data = None if arguments.data is None else jm.read(arguments.data)
    table, gaps = judge(search(arguments.starts, arguments.steps, arguments.seed))
    common.show("The best synthetic surface without each hypothesis", table)
    common.save(table, arguments.out, "theorem_search")
    common.save(draw(table, gaps), arguments.out, "theorem_search")
    if data is not None:
        real_modes.study(data, arguments.out)


if __name__ == "__main__":
    parser = common.parser(__doc__, data=None)
    parser.add_argument("data", nargs="?", type=Path, help=common.HMD_FOLDER)
    parser.add_argument("--starts", type=int, default=8, help="of each search (default: 8)")
    parser.add_argument("--steps", type=int, default=400, help="of Adam (default: 400)")
    parser.add_argument("--seed", type=int, default=0, help="of the starts (default: 0)")
    common.run(main, parser)
