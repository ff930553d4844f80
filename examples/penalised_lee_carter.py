"""Lee-Carter with a smooth age profile: jaxmort's log-likelihood plus a penalty, fitted with Optax.

In a population of Denmark's size, b(x) is ragged by chance, and a forecast carries every wiggle on.
The penalty is on the second differences of b above infancy (Delwarde, Denuit and Eilers 2007).
"""

import argparse
from typing import Any

import common
import jax
import jax.numpy as jnp
import optax
import pandas as pd

import jaxmort as jm
from jaxmort.plots import style


def penalised(fit: jm.CountFit, deaths: Any, weight: float, steps: int) -> dict[str, Any]:
    """The parameters that maximise the penalised likelihood, from those of the plain fit."""
    start = fit.parameters
    # The optimiser works in rough standard errors, in which all parameters matter about alike.
    information = {
        "a": deaths.sum(axis=1),
        "b": jnp.einsum("stx,st->sx", deaths, start["k"] ** 2) + 12 * weight,
        "k": jnp.einsum("stx,sx->st", deaths, start["b"] ** 2),
    }

    def parameters(moves: dict[str, Any]) -> dict[str, Any]:
        found = jax.tree.map(lambda x, move, known: x + move / jnp.sqrt(known), start, moves, information)
        # Without the constraint, b would shrink and k grow to escape the penalty.
        return found | {"b": found["b"] / found["b"].sum(axis=1, keepdims=True)}

    def loss(moves: dict[str, Any]) -> jax.Array:
        found = parameters(moves)
        return weight * jnp.sum(jnp.diff(found["b"][:, 1:], 2) ** 2) - fit.log_likelihood(found).sum()

    optimiser = optax.lbfgs()

    def step(_: int, carried: tuple[Any, Any]) -> tuple[Any, Any]:
        moves, state = carried
        value, slopes = optax.value_and_grad_from_state(loss)(moves, state=state)
        updates, state = optimiser.update(slopes, state, moves, value=value, grad=slopes, value_fn=loss)
        return optax.apply_updates(moves, updates), state

    none = jax.tree.map(jnp.zeros_like, start)
    return parameters(jax.lax.fori_loop(0, steps, step, (none, optimiser.init(none)))[0])


def main(arguments: argparse.Namespace) -> None:
    data = jm.load_sample("denmark")
    deaths, exposure = (cells[0] for cells in data.counts("The example"))
    plain = jm.fit_counts("lee-carter-poisson", deaths, exposure, ages=data.ages)
    fits = {
        "plain": plain,
        "penalised": plain.with_parameters(penalised(plain, deaths, arguments.weight, arguments.steps)),
    }
    rows, axes = [], style.panels(2, 2, sharey=True)
    for number, (name, fit) in enumerate(fits.items()):
        b, e0 = fit.parameters["b"], jm.life_expectancy(fit.forecast(30)[:, -1], widths=data.widths)
        columns = {
            "loglik": fit.loglik,
            "roughness": 1e6 * jnp.sum(jnp.diff(b[:, 1:], 2) ** 2, axis=1),
            "e0_2042": e0,
        }
        rows.append(pd.DataFrame({"fit": name, "sex": data.sexes} | jax.device_get(columns)))
        for ax, sex, profile in zip(axes, data.sexes, b, strict=True):
            ax.plot(data.ages, profile, label=name.capitalize(), **style.series(number))
            figure = style.finish(ax, title=f"Denmark, {sex}", x="Age (years)", y="b(x)", legend=True)
    common.show("Poisson Lee-Carter; the roughness is in millionths", table := pd.concat(rows))
    for result in (table, figure):
        common.save(result, arguments.out, "penalised_lee_carter")


if __name__ == "__main__":
    parser = common.parser(__doc__, data=None)
    parser.add_argument("--weight", type=float, default=1e7, help="of the penalty")
    parser.add_argument("--steps", type=int, default=500, help="of the optimiser")
    common.run(main, parser)
