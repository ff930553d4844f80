"""Two nested quadrature rules, whose difference measures their error."""

from functools import cache

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Legendre, legendre

from jaxmort.numerics.quadrature import gauss_legendre

AtNodes = Float[np.ndarray, " node"]


@cache
def lobatto_kronrod(points: int) -> tuple[AtNodes, AtNodes, AtNodes]:
    """2 `points` - 1 nodes from 0 to 1, Kronrod's weights, and Gauss-Lobatto's on every other node.

    Kronrod's nodes are the roots of the polynomial whose product with Lobatto's is orthogonal to all of
    lower degree.
    """
    lobatto = np.concatenate([[-1], Legendre.basis(points - 1).deriv().roots().real, [1]])
    x, weights = gauss_legendre(2 * points)
    basis = legendre.legvander(2 * x - 1, points - 1)
    products = basis.T * (weights * Legendre.fromroots(lobatto)(2 * x - 1)) @ basis
    added = Legendre(np.append(np.linalg.solve(products[:-1, :-1], -products[:-1, -1]), 1)).roots().real
    nodes = np.sort(np.concatenate([lobatto, added]))
    nodes = (nodes - nodes[::-1]) / 2
    coarse = np.zeros(len(nodes))
    coarse[::2] = _weights(nodes[::2])
    return (nodes + 1) / 2, _weights(nodes), coarse


def _weights(nodes: Float[np.ndarray, " count"]) -> Float[np.ndarray, " count"]:
    """The mean over [-1, 1] of the polynomial through these nodes is its first Legendre coefficient."""
    return np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))[0]
