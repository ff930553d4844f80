"""The posterior of one term a(x) + b(x) k(t) of negative-binomial counts, as a NumPyro model.

    D ~ NB(mean L = E exp(a + b k), variance L + (cv L)^2)        cv ~ N(0, 0.5^2)
    a(x) ~ N(level(x), 1)        b(x) ~ N(cos w, sin^2 w + 0.05^2)        w ~ N(0, 1)
    k follows an `IndexPrior`        log sigma ~ N(log 0.02, 0.8^2)        ar ~ U(-1, 1)

So b has a mean square of about 1, and the data say how far its ages differ. What is sampled is close to
independent standard normals: first the `Hyper`, then k given those, then each age's a and b given k, each
by its normal approximation in a `Frame`. Jacobians are included, so the frame alters the speed alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erf
from jaxtyping import Array, Float

from jaxmort.models.factor.index_prior import IndexPrior
from jaxmort.models.likelihood import count_loglik
from jaxmort.numerics.bilinear import Bilinear, Cells

Scalar = Float[Array, ""]
ByAge = Float[Array, " age"]
ByYear = Float[Array, " year"]

CV_SCALE, ANGLE_SCALE, LEAST_SPREAD, USUAL_SIGMA, LOG_SIGMA_SCALE = 0.5, 1.0, 0.05, 0.02, 0.8
_LOG_DISPERSIONS, _NODES = (-4.0, 21.0), np.polynomial.chebyshev.chebpts1(64)
_SWEEPS, _GRID = 12, np.linspace(-3.5, 3.5, 11)


class Counts(NamedTuple):
    """The cells of one sex or group, and the centre of a's prior.

    Attributes:
        saturated: the log-likelihood at the observed rates, as a Chebyshev series in the log dispersion.
            It holds all the gamma functions, which would be most of a gradient's cost. None for Poisson.
    """

    deaths: Cells
    log_exposures: Cells
    used: Cells
    level: ByAge
    saturated: Float[Array, " degree"] | None

    @classmethod
    def of(cls, deaths: Cells, exposures: Cells, level: ByAge, *, overdispersion: bool) -> "Counts":
        """A cell without exposure has no weight."""
        used, saturated = exposures > 0, None
        deaths, log_exposures = jnp.where(used, deaths, 0), jnp.log(jnp.where(used, exposures, 1))
        if overdispersion:
            observed = jnp.log(deaths) - log_exposures
            dispersions = np.exp(np.interp(_NODES, (-1, 1), _LOG_DISPERSIONS)).astype(deaths.dtype)
            values = lax.map(lambda phi: count_loglik(observed, deaths, exposures, phi).sum(), dispersions)
            to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, len(_NODES) - 1))
            saturated = to_series.astype(deaths.dtype) @ values
        return cls(deaths, log_exposures, used.astype(deaths.dtype), level, saturated)

    def loglik(self, log_rates: Cells, dispersion: Scalar) -> Scalar:
        """The sum of `count_loglik`; if they are Poisson, less a constant."""
        deaths, log_means = self.deaths, log_rates + self.log_exposures
        excess = self.used * jnp.exp(log_means) - deaths
        gain = deaths * (log_means - jnp.log(jnp.where(deaths > 0, deaths, 1)))
        if self.saturated is None:
            return jnp.sum(gain - excess)
        low, high = _LOG_DISPERSIONS
        angle = jnp.arccos(2 * (jnp.log(dispersion) - low) / (high - low) - 1)
        saturated = self.saturated @ jnp.cos(angle * np.arange(len(_NODES), dtype=angle.dtype))
        return saturated + jnp.sum(gain - (deaths + dispersion) * jnp.log1p(excess / (deaths + dispersion)))


class Hyper(NamedTuple):
    """The parameters of the priors, each on the whole line. `angle` is w.

    Multiplying b by exp(`stretch`), and dividing k and sigma by it, changes no rate. The sampler is left that
    freedom, and uses it to keep b at one size, so that it need not follow the curve on which b k is constant.
    """

    stretch: Scalar
    angle: Scalar
    log_sigma: Scalar
    probit: Scalar
    cv: Scalar

    def profile(self) -> tuple[Scalar, Scalar]:
        """The mean and the variance of b's prior."""
        size = jnp.exp(self.stretch)
        return size * jnp.cos(self.angle), size**2 * (jnp.sin(self.angle) ** 2 + LEAST_SPREAD**2)

    def ar(self) -> Scalar:
        return erf(self.probit / 2**0.5)

    def dispersion(self) -> Scalar:
        return 1 / (self.cv**2 + 1e-9)

    def log_prior(self) -> Scalar:
        log_sigma = (self.log_sigma + self.stretch - np.log(USUAL_SIGMA).item()) / LOG_SIGMA_SCALE
        return (
            -((self.angle / ANGLE_SCALE) ** 2 + log_sigma**2 + self.probit**2 + (self.cv / CV_SCALE) ** 2) / 2
        )


class Expansion(NamedTuple):
    """The log-likelihood near some log rates, as the sum of pulls y - weights y^2 / 2 in the log rates y."""

    weights: Cells
    pulls: Cells

    @classmethod
    def at(cls, counts: Counts, log_rates: Cells, hyper: Hyper) -> "Expansion":
        means = counts.used * jnp.exp(log_rates + counts.log_exposures)
        excess = 0 if counts.saturated is None else 1 / hyper.dispersion()
        weights = means * (1 + excess * counts.deaths) / (1 + excess * means) ** 2
        return cls(weights, weights * log_rates + (counts.deaths - means) / (1 + excess * means))

    def given(self, k: ByYear, level: ByAge, hyper: Hyper) -> "Profiles":
        """The normal approximation to a and b."""
        centre, variance = hyper.profile()
        total, pull = self.weights.sum(axis=0) + 1, self.pulls.sum(axis=0) + level
        first, second = jnp.stack([k, k * k]) @ self.weights
        pivot = first / total
        precision = second - pivot * first + 1 / variance
        b = (k @ self.pulls + centre / variance - pivot * pull) / precision
        return Profiles(pull / total, total, pivot, b, precision)


class Profiles(NamedTuple):
    """a + `pivot` b and b are independent normals with these means and precisions."""

    height: ByAge
    total: ByAge
    pivot: ByAge
    b: ByAge
    precision: ByAge

    def at(self, normals: Float[Array, "2 age"]) -> tuple[ByAge, ByAge]:
        b = self.b + normals[1] * lax.rsqrt(self.precision)
        return self.height + normals[0] * lax.rsqrt(self.total) - self.pivot * b, b

    def squares(self) -> ByAge:
        """The mean of b squared."""
        return self.b**2 + 1 / self.precision

    def log_size(self) -> Scalar:
        """Of b, with each age weighted by its information."""
        return jnp.log(self.total @ self.squares()) / 2


class Frame(NamedTuple):
    """The normal approximations by which the posterior is whitened.

    Attributes:
        information: what the counts tell of each period's k, if a and b are known.
        basis: directions of k that those counts tell apart, each with precision 1, and so does its prior.
        response: the counts' own estimate of k in those directions.
        sizes, roughness: each direction's sum of squares, and that of its changes.
        log_size, firmness: the size at which b is kept, and the precision with which it is.
    """

    expansion: Expansion
    information: ByYear
    basis: Float[Array, "year direction"]
    response: Float[Array, " direction"]
    sizes: Float[Array, " direction"]
    roughness: Float[Array, " direction"]
    log_size: Scalar
    firmness: Scalar

    def k(self, prior: IndexPrior, hyper: Hyper, normals: ByYear) -> tuple[ByYear, Scalar]:
        """k before it is centred, and the log of the Jacobian."""
        ar = jnp.where(prior.stationary, hyper.ar(), 1)
        stiffness = jnp.abs(ar * self.roughness + (1 - ar) ** 2 * self.sizes)
        precision = 1 + stiffness * jnp.exp(-2 * hyper.log_sigma)
        k = self.basis @ (self.response / precision + normals * lax.rsqrt(precision))
        return k, -jnp.log(precision).sum() / 2


def log_density(
    counts: Counts, prior: IndexPrior, frame: Frame, hyper: Hyper, years: ByYear, ages: Float[Array, "2 age"]
) -> tuple[Scalar, Bilinear]:
    """The log posterior of the `hyper` and of the standard normals of k, and of a and b; and their term."""
    loose, jacobian = frame.k(prior, hyper, years)
    k = prior.centred(loose)
    profiles = frame.expansion.given(k, counts.level, hyper)
    term = Bilinear(*profiles.at(ages), k)
    centre, variance = hyper.profile()
    priors = (
        hyper.log_prior()
        + prior.log_density(k, hyper.ar(), hyper.log_sigma)
        + jnp.where(prior.stationary, 0, hyper.stretch)  # The drift's prior is flat before the stretch.
        - jnp.sum((term.a - counts.level) ** 2 + (term.b - centre) ** 2 / variance + jnp.log(variance)) / 2
    )
    # The stretch, k's mean and the absent periods bear on nothing. Each gets a normal density of its own.
    present = jnp.where(prior.present, frame.information, 0)
    idle = (
        frame.firmness * (profiles.log_size() - frame.log_size) ** 2
        + (present @ loose) ** 2 / present.sum()
        + (frame.information - present) @ loose**2
    )
    jacobian -= jnp.log(profiles.precision).sum() / 2
    return counts.loglik(term.surface(), hyper.dispersion()) + priors + jacobian - idle / 2, term


class Whitened(NamedTuple):
    """The data with their frame, and the `Hyper`'s rough posterior means and their units."""

    counts: Counts
    prior: IndexPrior
    frame: Frame
    centre: Float[Array, " hyper"]
    spread: Float[Array, " hyper"]

    @property
    def size(self) -> int:
        """How many numbers are sampled."""
        return len(self.centre) + len(self.prior.present) + 2 * len(self.counts.level)

    def direction(self) -> ByAge:
        """b at the peak, weighted by each age's information."""
        hyper = Hyper(*self.centre)
        k = self.frame.k(self.prior, hyper, jnp.zeros_like(self.frame.response))[0]
        profiles = self.frame.expansion.given(self.prior.centred(k), self.counts.level, hyper)
        return profiles.total * profiles.b


def posterior(whitened: Whitened) -> None:
    """The NumPyro model. Its sites `a`, `b`, `k` and `sigma` are on the scale of the stretch."""
    import numpyro
    from numpyro import distributions

    counts, prior, frame, centre, spread = whitened
    standard = numpyro.sample("standard", distributions.Normal().expand((whitened.size,)).mask(False))
    own, years, ages = jnp.split(standard, np.cumsum([len(centre), len(prior.present)]))
    hyper = Hyper(*(centre + spread * own))
    density, term = log_density(counts, prior, frame, hyper, years, ages.reshape(2, -1))
    numpyro.factor("posterior", density)
    sites = {"sigma": jnp.exp(hyper.log_sigma), "ar": hyper.ar(), "dispersion": hyper.dispersion()}
    for name, value in (term._asdict() | sites).items():
        numpyro.deterministic(name, value)


def whiten(counts: Counts, prior: IndexPrior, log_rates: Cells) -> Whitened:
    """Find the frame at the peak of k's own posterior, from rough `log_rates`.

    Steps of expectation and maximisation in k alternate with a look along each of the `Hyper` in turn.
    """
    dtype, count = log_rates.dtype, len(Hyper._fields)
    # With a and b one standard deviation off, the dispersion is that of a typical draw.
    typical = jnp.asarray(np.resize([1, 1, -1, -1, 1, -1], (2, len(counts.level))), dtype)
    grid, middle = _GRID.astype(dtype), jnp.zeros(len(log_rates), dtype)

    def step(state: tuple[Array, ...], turn: Array) -> tuple[tuple[Array, ...], Frame]:
        log_rates, k, centre, spread = state
        hyper = Hyper(*centre)
        frame = _frame(Expansion.at(counts, log_rates, hyper), counts.level, prior, hyper, k)
        along = jnp.where(np.arange(count) == turn % count, spread, 0)

        def at(offset: Scalar) -> Scalar:
            tried = Hyper(*(centre + offset * along))
            density = log_density(counts, prior, frame, tried, middle, typical)[0]
            # These two have a mirror image below 0, and the point between the peaks would be no guide.
            return jnp.where((tried.angle < 0) | (tried.cv < 0) | jnp.isnan(density), -jnp.inf, density)

        shares = jax.nn.softmax(lax.map(at, grid))
        centre += along * (shares @ grid)
        spread = jnp.where(along > 0, along * jnp.sqrt(jnp.maximum(shares @ grid**2, 1 / 16)), spread)
        k = prior.centred(frame.k(prior, Hyper(*centre), middle)[0])
        a, b = frame.expansion.given(k, counts.level, Hyper(*centre)).at(0 * typical)
        log_rates += jnp.clip(Bilinear(a, b, k).surface() - log_rates, -1, 1)
        return (log_rates, k, centre, spread), frame

    centre = jnp.asarray(Hyper(0, 0.8, np.log(0.05), 1, 0.05), dtype)  # type: ignore[arg-type]
    start = (log_rates, middle, centre, jnp.asarray([0.1, 0.1, 0.3, 0.3, 0.01], dtype))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step := jax.jit(step), start, 0)[1])
    (*_, centre, spread), frame = lax.fori_loop(
        0, _SWEEPS * count, lambda turn, both: step(both[0], turn), (start, blank)
    )
    # A faint term may be all but absent, and then the counts say nothing of b.
    spread = spread.at[Hyper._fields.index("angle")].max(3 * lax.rsqrt(frame.firmness))
    # The hyperparameters are skewed, and a full step along them now and then diverges.
    return Whitened(counts, prior, frame, centre, 0.75 * spread)


def _frame(expansion: Expansion, level: ByAge, prior: IndexPrior, hyper: Hyper, k: ByYear) -> Frame:
    profiles = expansion.given(k, level, hyper)
    squares = profiles.squares()
    information = jnp.maximum(expansion.weights @ squares, 1e-6)
    information = jnp.where(prior.present, information, information.max())
    products = profiles.height * profiles.b - profiles.pivot * squares
    scale = lax.rsqrt(information)
    changes = prior.changes(jnp.diag(scale))
    roughness, turned = jnp.linalg.eigh(changes @ changes.T)
    basis = scale[:, None] * turned
    estimate = (expansion.pulls @ profiles.b - expansion.weights @ products) / information
    weights = jnp.where(prior.present, information, 0)
    response = (weights * (estimate - weights @ estimate / weights.sum())) @ basis
    sizes = jnp.sum(prior.centred(basis.T) ** 2, axis=1)
    firmness = information @ k**2 + 10
    return Frame(expansion, information, basis, response, sizes, roughness, profiles.log_size(), firmness)
