"""Logistic regression with a normal intercept for each cluster, by adaptive Gauss-Hermite quadrature.

logit p = x'b + sigma z, with z standard normal. It is in NumPy because each regression has its own shape,
and compiling would take far longer than fitting.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import expit, logsumexp

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)


class Binomials(NamedTuple):
    """`events` among `trials` that share a row of the design and a cluster. The first column is constant."""

    design: Float[np.ndarray, "cell term"]
    cluster: Int[np.ndarray, " cell"]
    events: Float[np.ndarray, " cell"]
    trials: Float[np.ndarray, " cell"]


class Logistic(NamedTuple):
    """The estimates, with errors from the observed information. `loglik` is that of single trials."""

    coefficients: Float[np.ndarray, " term"]
    errors: Float[np.ndarray, " term"]
    sigma: float
    loglik: float
    converged: bool


def fit_logistic(data: Binomials) -> Logistic:
    """Maximise the marginal likelihood. A single cluster has no variance to estimate, and gets sigma = 0."""
    terms = data.design.shape[1]
    free = terms + (data.cluster.max() > 0)
    start = np.zeros(free)
    start[0], start[terms:] = np.log(data.events.sum() / (data.trials - data.events).sum()), 1
    latest: dict[bytes, tuple[float, np.ndarray, np.ndarray]] = {}

    def at(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if x.tobytes() not in latest:
            loglik, score, information = _marginal(data, x[:terms], x[terms:].sum())
            latest[x.tobytes()] = -loglik, -score[:free], information[:free, :free]
        return latest[x.tobytes()]

    options = {"gtol": 1e-5, "maxiter": 100}
    x = minimize(
        lambda x: at(x)[:2], start, jac=True, hess=lambda x: at(x)[2], method="trust-exact", options=options
    ).x
    loss, gradient, information = at(x)
    covariance = np.linalg.pinv(information, hermitian=True)
    variances = np.diag(covariance)[:terms]
    converged = bool(abs(gradient @ covariance @ gradient) < 1e-3 and (variances > 0).all())
    return Logistic(
        x[:terms], np.sqrt(np.where(variances > 0, variances, np.nan)), abs(x[terms:].sum()), -loss, converged
    )


def _marginal(data: Binomials, b: np.ndarray, sigma: float) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, with its score and information in (b, sigma) by Louis's (1982) identities."""
    x, cluster, events, trials = data
    total = csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
    fixed = x @ b
    mode, spread = _modes(data, fixed, sigma)
    z = mode[:, None] + spread[:, None] * _NODES
    eta = fixed[:, None] + sigma * z[cluster]
    joint = total @ (events[:, None] * eta - trials[:, None] * np.logaddexp(0, eta)) - z**2 / 2
    joint += np.log(spread[:, None] * _WEIGHTS / np.sqrt(2 * np.pi)) + _NODES**2 / 2
    logliks = logsumexp(joint, axis=1)
    posterior = np.exp(joint - logliks[:, None])

    p = expit(eta)
    residual, weight = (
        events[:, None] - trials[:, None] * p,
        trials[:, None] * p * (1 - p) * posterior[cluster],
    )
    by_term = [(total * column) @ residual for column in x.T]
    scores = np.stack([*by_term, by_term[0] * z], axis=-1)
    mean = np.einsum("cq,cqi->ci", posterior, scores)
    deviations = ((scores - mean[:, None]) * np.sqrt(posterior)[..., None]).reshape(-1, mean.shape[1])
    cross = x.T @ np.sum(weight * z[cluster], axis=1)
    complete = np.block(
        [[x.T * weight.sum(axis=1) @ x, cross[:, None]], [cross[None], np.sum(weight * z[cluster] ** 2)]]
    )
    return logliks.sum(), mean.sum(axis=0), complete - deviations.T @ deviations


def _modes(data: Binomials, fixed: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's likeliest z, and the standard deviation that the curvature there implies."""
    z = np.zeros(data.cluster.max() + 1)
    for _ in range(200):
        p = expit(fixed + sigma * z[data.cluster])
        curvature = 1 + sigma**2 * np.bincount(data.cluster, data.trials * p * (1 - p))
        move = (sigma * np.bincount(data.cluster, data.events - data.trials * p) - z) / curvature
        z += move / np.maximum(np.abs(sigma * move), 1)  # At most 1 in the logit, or Newton can overshoot.
        if np.abs(move).max() < 1e-9:
            break
    return z, curvature**-0.5
