"""What the coherent models share: a group's trend, and each sex's own deviation from it."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.messages import InputError
from jaxmort.models.terms import Index, own_sex
from jaxmort.models.window import Window

GROUPS = ("sex", "country")


def group_of(window: Window, common: str) -> Window:
    """The window whose trend is shared: the sexes together, or the benchmark's, sex by sex.

    The sexes' rates are averaged with their exposures as weights, or geometrically if there are no counts.
    """
    if common == "country":
        if window.benchmark is None:
            raise InputError(
                "A country-coherent model needs a benchmark: the group of populations to follow."
            )
        return window.benchmark
    grid = window.grid._replace(sexes=("both",))
    if window.deaths is None or window.exposures is None:
        return Window(window.log_rates.mean(axis=0, keepdims=True), None, None, window.present, grid)
    deaths, exposures = (cells.sum(axis=0, keepdims=True) for cells in (window.deaths, window.exposures))
    weights = jnp.where(exposures > 0, window.exposures, 1)
    rates = jnp.average(jnp.exp(window.log_rates), axis=0, weights=weights, keepdims=True)
    return Window(jnp.log(rates), deaths, exposures, window.present, grid, sparse=window.sparse)


def beside(window: Window, group: Window) -> Window:
    """The window without the periods that the group lacks."""
    present = window.present & group.present
    cells = (window.log_rates, window.deaths, window.exposures)
    log_rates, deaths, exposures = jax.tree.map(lambda x: jnp.where(present[None, :, None], x, 0), cells)
    return dataclasses.replace(
        window, log_rates=log_rates, deaths=deaths, exposures=exposures, present=present
    )


def common_and_own(
    window: Window,
    group: Window,
    common: tuple[Float[Array, "group age"], Float[Array, "group year"]],
    own: tuple[Float[Array, "sex age"], Float[Array, "sex year"]],
    process: str,
) -> tuple[Float[Array, "index sex age"], Float[Array, "index year"], tuple[Index, ...]]:
    """Loadings, indices and labels from the group's B and K, and each sex's b and k that follow `process`."""
    shared = jnp.broadcast_to(own_sex(common[0][:, None]), (len(common[0]), *own[0].shape))
    return (
        jnp.concatenate([shared, own_sex(own[0][:, None])]),
        jnp.concatenate([group.as_series(common[1]), window.as_series(own[1])]),
        (
            *(Index("K", sex, "drift", "B") for sex in group.grid.sexes),
            *(Index("k", sex, process) for sex in window.grid.sexes),
        ),
    )
