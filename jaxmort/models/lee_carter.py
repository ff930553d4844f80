"""Lee and Carter (1992): log m(x, t) = a(x) + b(x) k(t), by singular value decomposition."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.models.protocol import Model, Terms
from jaxmort.models.terms import Factors, Index, own_sex
from jaxmort.models.window import Window
from jaxmort.numerics.low_rank import leading_terms


class LeeCarter(Model):
    """Each sex on its own. b sums to 1, and k is a random walk with drift."""

    name: ClassVar[str] = "lee-carter"

    def terms(self, window: Window) -> Terms:
        a, centred = window.centre(window.log_rates)
        k, b = jax.vmap(first_term)(centred)
        labels = tuple(Index("k", sex, "drift") for sex in window.grid.sexes)
        part = Factors.of(window.log_rates, a, own_sex(b[:, None]), window.as_series(k), labels)
        return Terms((part,), jnp.full(len(a), 2.0 * a.shape[-1] + window.present.sum() - 2), jnp.int32(0))


def first_term(centred: Float[Array, "year age"]) -> tuple[Float[Array, " year"], Float[Array, " age"]]:
    """The leading singular term as k and b, with b summing to 1."""
    (k,), (b,) = leading_terms(centred, 1)
    total = jnp.where(b.sum() > 1e-9, b.sum(), 1)
    return k * total, b / total
