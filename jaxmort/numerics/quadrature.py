"""Gauss-Legendre quadrature on panels."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre


@cache
def gauss_legendre(order: int) -> tuple[Float[np.ndarray, " order"], Float[np.ndarray, " order"]]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@cache
def _partial_weights(order: int) -> Float[np.ndarray, "order order"]:
    """Row i integrates the polynomial through the nodes from 0 to node i."""
    nodes = 2 * gauss_legendre(order)[0] - 1
    cardinal = np.linalg.inv(legendre.legvander(nodes, order - 1))
    return legendre.legval(nodes, legendre.legint(cardinal, lbnd=-1)).T / 2


class Panels(NamedTuple):
    """Adjacent intervals, some perhaps empty, with the same number of nodes in each."""

    edges: Float[Array, " panel+1"]
    nodes: Float[Array, "order panel"]
    weights: Float[Array, "order panel"]

    @property
    def widths(self) -> Float[Array, " panel"]:
        return jnp.diff(self.edges)

    def integrate(self, values: Float[Array, "order panel"]) -> Float[Array, ""]:
        """The integral over all panels."""
        return jnp.sum(self.weights * values)

    def accumulate(
        self, values: Float[Array, "order panel"]
    ) -> tuple[Float[Array, "order panel"], Float[Array, " panel+1"]]:
        """The integral from the first edge to each node, and to each edge."""
        totals = jnp.sum(self.weights * values, axis=0)
        at_edges = jnp.concatenate([jnp.zeros(1, totals.dtype), jnp.cumsum(totals)])
        matrix = jnp.asarray(_partial_weights(len(values)), values.dtype)
        within = jnp.matmul(matrix, values, precision=lax.Precision.HIGHEST) * self.widths[None]
        return at_edges[None, :-1] + within, at_edges


def panels(edges: Float[Array, " panel+1"], order: int) -> Panels:
    """`order` nodes between each pair of the increasing `edges`."""
    nodes, weights = (jnp.asarray(values, edges.dtype)[:, None] for values in gauss_legendre(order))
    widths = jnp.diff(edges)[None]
    return Panels(edges, edges[None, :-1] + nodes * widths, weights * widths)
