"""Poisson maximum likelihood for one bilinear term: D(t, x) ~ Poisson(E(t, x) exp(a(x) + b(x) k(t)))."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmort.numerics.linalg import positive_inverse

Cells = Float[Array, "year age"]
VANISHING = 1e-4
"""A fitted rate below this share of its age's crude rate, in a cell with no deaths, is on its way to 0."""


class Bilinear(NamedTuple):
    """a(x) + b(x) k(t)."""

    a: Float[Array, " age"]
    b: Float[Array, " age"]
    k: Float[Array, " year"]

    def surface(self) -> Cells:
        """The values, by year and age."""
        return self.a[None] + self.k[:, None] * self.b[None]


def proportional(deaths: Cells, exposures: Cells) -> Bilinear:
    """Each age's crude rate times each year's ratio of deaths to expected deaths; a trace for none."""
    crude = _ratio(jnp.maximum(deaths.sum(axis=0), 1e-12), exposures.sum(axis=0), 1)
    level = _ratio(jnp.maximum(deaths.sum(axis=1), 1e-12), exposures @ crude, 1)
    return Bilinear(jnp.log(crude), jnp.ones_like(crude), jnp.log(level))


def maximise(
    deaths: Cells, exposures: Cells, start: Bilinear, max_steps: Int[Array, ""] | int
) -> tuple[Bilinear, Bool[Array, ""]]:
    """The estimate, in no particular normalisation, and whether it was reached. Differentiated implicitly.

    Each step is a Newton step on a and b jointly at every age, then one on k in every year (Brouhns, Denuit
    and Vermunt 2002 update all three in turn). The search gives up as soon as a rate is `VANISHING`, since
    the maximum then lies at or near infinity. A cell without exposure has no weight.
    """
    term, done = _maximise(deaths, exposures, lax.stop_gradient(start), max_steps)
    return term, done > 0


def _ratio(top: Array, bottom: Array, otherwise: float = 0) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def _by_age(expected: Cells, k: Float[Array, " year"]) -> tuple[Array, Array, Array]:
    """Each age's expected deaths, and the mean and the sum of squares of k with those as weights."""
    total, first, second = jnp.stack([jnp.ones_like(k), k, k * k]) @ expected
    mean = _ratio(first, total)
    spread = second - mean * first
    return total, mean, jnp.where(spread > 64 * jnp.finfo(k.dtype).eps * second, spread, 0)


@jax.custom_jvp
def _maximise(deaths: Cells, exposures: Cells, start: Bilinear, max_steps: Any) -> tuple[Bilinear, Array]:
    tolerance = float(jnp.finfo(deaths.dtype).eps) ** 0.5
    observed = deaths.sum(axis=0)
    empty = (deaths == 0) & (exposures > 0)
    floor = jnp.where(empty, VANISHING * exposures * _ratio(observed, exposures.sum(axis=0))[None], -1)
    hopeless = jnp.any(empty.any(axis=0) & (observed == 0))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        term, _, _, count = state
        a, b, k = term
        expected = exposures * jnp.exp(term.surface())
        total, mean, spread = _by_age(expected, k)
        db = _ratio(k @ deaths - mean * observed, spread)
        da = _ratio(observed - total, total) - mean * db
        # A Newton step that moves no log rate by more than 1 always raises a Poisson likelihood.
        by_age = jnp.maximum(jnp.abs(da + db * k.max()), jnp.abs(da + db * k.min()))
        a, b = a + da / jnp.maximum(by_age, 1), b + db / jnp.maximum(by_age, 1)

        expected = exposures * jnp.exp(Bilinear(a, b, k).surface())
        dk = _ratio(deaths @ b - expected @ b, expected @ (b * b))
        by_year = jnp.abs(dk) * jnp.abs(b).max()
        done = jnp.maximum(by_age.max(), by_year.max()) <= tolerance
        # The check costs a pass over the cells, and regular fits are over before the first.
        lost = lax.cond(done | (count % 16 == 15), lambda: jnp.any(expected < floor), lambda: False)
        return Bilinear(a, b, k + dk / jnp.maximum(by_year, 1)), done & ~lost, lost, count + 1

    state = (start, jnp.array(False), hopeless, 0)
    term, done, _, _ = lax.while_loop(lambda s: ~s[1] & ~s[2] & (s[3] < max_steps), step, state)
    return term, done.astype(deaths.dtype)


@_maximise.defjvp
def _maximise_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Solve the score equations' linearisation, with each age's two parameters eliminated."""
    deaths, exposures = primals[:2]
    term, done = _maximise(*primals)
    _, b, k = term
    rates = jnp.exp(term.surface())
    expected = exposures * rates
    total, mean, spread = _by_age(expected, k)
    centred = k[:, None] - mean[None]
    with_a = expected * b[None]
    with_b = with_a * centred - (deaths - expected)
    own = expected @ (b * b)
    reduced = _ratio(with_a, total[None]) @ with_a.T + _ratio(with_b, spread[None]) @ with_b.T
    # Shifting or scaling k changes no rate, so those two directions are pinned, as are years without data.
    free = jnp.where(own[None] > 0, jnp.stack([jnp.ones_like(k), k]), 0)
    pinned = own.max() * _ratio(free, jnp.sum(free**2, axis=1, keepdims=True)).T @ free
    inverse = positive_inverse(jnp.diag(jnp.where(own > 0, own, 1)) - reduced + pinned)

    push = tangents[0] - rates * tangents[1]
    per_total, per_spread = _ratio(jnp.ones_like(total), total), _ratio(jnp.ones_like(total), spread)
    level, slope = push.sum(axis=0) * per_total, jnp.sum(push * centred, axis=0) * per_spread
    dk = inverse @ (push @ b - with_a @ level - with_b @ slope)
    db = slope - (dk @ with_b) * per_spread
    da = level - (dk @ with_a) * per_total - mean * db
    return (term, done), (Bilinear(da, db, dk), jnp.zeros_like(done))
