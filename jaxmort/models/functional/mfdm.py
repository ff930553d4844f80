"""Shang (2016): the multilevel functional model, with components common to the sexes and each sex's own."""

from numbers import Real
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmort.checks import checked_seed, whole_number
from jaxmort.messages import InputError, unknown
from jaxmort.models.functional.components import Components, Curves, as_noise, components, explaining
from jaxmort.models.functional.fda import STATIONARY, Smoothing, numbered, status_of
from jaxmort.models.functional.smoothing import Surface, smoothed
from jaxmort.models.protocol import Needs, Terms
from jaxmort.models.terms import Factors, own_sex
from jaxmort.models.window import Window
from jaxmort.numerics.linalg import inverse_root
from jaxmort.numerics.mixing import verdict
from jaxmort.numerics.sampling import Nuts, sample_traced

# The shape and the rate of the gamma prior of every precision.
VAGUE = 1e-3
CHAINS, WARMUP, NOISE_DRAWS = 4, 60, 128


class SampledFactors(Factors):
    """Factors whose noise is posterior predictive, with the worst diagnostics among the sampled variances."""

    r_hat: Float[Array, "*item"] | None = None
    ess: Float[Array, "*item"] | None = None
    divergences: Int[Array, "*item"] | None = None


class Multilevel(Smoothing):
    """f(s, x, t) = a(s, x) + sum B_j(x) K_j(t) + sum b_j(s, x) k_j(s, t) + e(s, x, t).

    B and K are the components of the mean of the sexes' smoothed log rates f, and b and k those of what they
    leave of each sex. Each k is stationary, so the sex ratio converges. The central forecast rests on these
    scores, whatever `draws` and `seed` are.

    For intervals, the scores and e are normal, with a Gamma(0.001, 0.001) prior on each precision. NUTS draws
    the variances with the scores integrated out. The noise of a simulated period is then the error of a
    year's scores, plus e, plus that year's smoothing error.

    Attributes:
        explained: each level keeps the fewest components that explain this share of its variance.
        stationary: the process of the k: `"arfima"`, `"arma"` or `"ar1"`.
        draws: of each of four chains. With 0 nothing is sampled, and the noise is a year's residuals.
    """

    name: ClassVar[str] = "mfdm"
    explained: float = eqx.field(static=True, default=0.9)
    stationary: str = eqx.field(static=True, default="arfima")
    draws: int = eqx.field(static=True, default=250)
    seed: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        if not (isinstance(self.explained, Real) and 0 < self.explained <= 1):
            raise InputError(f"explained must be above 0 and at most 1, such as 0.9, not {self.explained!r}.")
        if self.stationary not in STATIONARY:
            raise unknown("stationary process", self.stationary, STATIONARY)
        checked_seed(self.seed)
        whole_number("draws, unless it is 0,", self.draws, 8 if self.draws else 0)

    def needs(self) -> Needs:
        return super().needs()._replace(both_sexes=True, sampling=self.draws > 0)

    def terms(self, window: Window) -> Terms:
        def decomposed(curves: Curves) -> tuple[Components, Curves, Array]:
            found = explaining(components(window, curves, self.components), window, curves, self.explained)
            return found, found.curves(), found.parameters(window)

        curves = smoothed(window, self.monotone_from)
        common, trend, shared = decomposed(curves.mean(axis=0))
        own, deviations, parameters = jax.lax.map(decomposed, curves - trend[None])
        level = common.mean[None] + own.mean
        loadings = jnp.concatenate([jnp.stack([common.loadings] * 2, axis=1), own_sex(own.loadings)])
        scores = jnp.concatenate([common.scores, *own.scores])
        labels = numbered("K", self.components, ("both",), self.trend)
        labels += numbered("k", self.components, window.grid.sexes, self.stationary)
        factors = window.log_rates, level, loadings, window.as_series(scores), labels
        parameters += len(window.grid.ages) + shared / 2
        if not self.draws:
            noise = as_noise(window.log_rates - trend[None] - deviations, window.present)
            part = Factors.of(*factors, noise=noise)
            return Terms((part,), parameters, status_of(window, part))

        evidence = Evidence.of(window.centre(curves)[1], loadings, scores, window.present)
        placing, sampling, predicting = jax.random.split(jax.random.key(self.seed), 3)
        starts = {"spread": jax.random.uniform(placing, (CHAINS, len(scores) + 2), curves.dtype, -2, 2)}
        sampler = Nuts(CHAINS, WARMUP, self.draws, metric="unit")
        chains = sample_traced(variance_model, (evidence,), sampler, sampling, starts)
        worst, remarks = verdict(chains.draws["variances"], chains.diverging)
        noise = _predictive(window, curves, loadings, evidence, chains.draws["variances"], predicting)
        part = SampledFactors.of(*factors, noise=noise, **worst)
        return Terms((part,), parameters, status_of(window, part), remarks)


class Evidence(NamedTuple):
    """All that the likelihood needs of the curves, with Z a sex's loadings and r its residuals.

    Attributes:
        gram, moments, squares: Z'Z, Z'r and r'r.
        counts: how many values bear on each variance: first those of the scores, then each sex's e.
    """

    gram: Float[Array, "sex index index"]
    moments: Float[Array, "sex index year"]
    squares: Float[Array, " sex"]
    scores: Float[Array, "index year"]
    counts: Float[Array, " variance"]
    used: Bool[Array, " variance"]

    @classmethod
    def of(cls, centred: Surface, loadings: Array, scores: Array, present: Array) -> "Evidence":
        """From centred curves and their least-squares scores, both 0 in the periods that are absent."""
        residuals = centred - jnp.einsum("jsx,jt->stx", loadings, scores)
        cells = jnp.asarray([1] * len(scores) + [centred.shape[-1]] * 2, centred.dtype)
        return cls(
            jnp.einsum("isx,jsx->sij", loadings, loadings),
            jnp.einsum("jsx,stx->sjt", loadings, residuals),
            jnp.sum(residuals**2, axis=(1, 2)),
            scores,
            cells * present.sum().astype(centred.dtype),
            jnp.pad((loadings != 0).any(axis=(1, 2)), (0, 2), constant_values=True),
        )

    def given(self, variances: Float[Array, " variance"]) -> tuple[Array, Array]:
        """A and p such that, given the variances, each year's scores are off by Normal(A^-1 p, A^-1)."""
        prior, (first, second) = 1 / variances[:-2], 1 / variances[-2:]
        precision = first * self.gram[0] + second * self.gram[1] + jnp.diag(prior)
        return precision, first * self.moments[0] + second * self.moments[1] - prior[:, None] * self.scores

    def sums_of_squares(self) -> Float[Array, " variance"]:
        """Of each series of scores, and of each sex's residuals."""
        return jnp.concatenate([jnp.sum(self.scores**2, axis=1), self.squares])

    def loglik(self, variances: Float[Array, " variance"]) -> Float[Array, ""]:
        """With the scores integrated out, up to a constant."""
        precision, pull = self.given(variances)
        # Written so that the value and the gradient are exact with the elimination held fixed.
        whiten = inverse_root(jax.lax.stop_gradient(precision))
        inverse = whiten.T @ whiten
        off = inverse @ jax.lax.stop_gradient(pull)
        explained = 2 * jnp.sum(off * pull) - jnp.sum(precision * (off @ off.T))
        log_determinant = jnp.sum(inverse * precision) - len(whiten) - 2 * jnp.log(jnp.diag(whiten)).sum()
        alone = jnp.sum(self.counts * jnp.log(variances) + self.sums_of_squares() / variances)
        return (explained - alone - self.counts[0] * log_determinant) / 2


def variance_model(evidence: Evidence) -> None:
    """The variances' posterior. Their logarithms are sampled in units of their rough standard errors."""
    import numpyro
    from numpyro import distributions

    spread = numpyro.sample("spread", distributions.Normal().expand(evidence.counts.shape).mask(False))
    rough = (evidence.sums_of_squares() + 2 * VAGUE) / evidence.counts
    logs = jnp.where(evidence.used, jnp.log(rough) + spread * jnp.sqrt(2 / evidence.counts), 0)
    variances = numpyro.deterministic("variances", jnp.exp(logs))
    # The slot of a component that is not used samples a standard normal, which bears on nothing.
    prior = jnp.where(evidence.used, -VAGUE * (logs + 1 / variances), -(spread**2) / 2)
    numpyro.factor("posterior", prior.sum() + evidence.loglik(variances))


def _predictive(
    window: Window, curves: Surface, loadings: Array, evidence: Evidence, variances: Array, key: PRNGKeyArray
) -> Float[Array, "draw sex age"]:
    """Draws of the observed log rates less the fitted ones. They go through the years from the last back."""
    variances = variances.reshape(-1, variances.shape[-1])
    draw = jnp.arange(NOISE_DRAWS)
    latest_first = len(window.present) - 1 - jnp.argsort(~window.present[::-1], stable=True)
    years = latest_first[draw * window.present.sum() // NOISE_DRAWS]
    normals = jax.random.normal(key, (NOISE_DRAWS, len(loadings) + loadings[0].size), curves.dtype)

    def one(item: tuple[Array, Array, Array]) -> Array:
        variances, year, normal = item
        precision, pull = evidence.given(variances)
        whiten = inverse_root(precision)
        off = (whiten @ pull[:, year] + normal[: len(whiten)]) @ whiten
        errors = jnp.sqrt(variances[-2:, None]) * normal[len(whiten) :].reshape(2, -1)
        return jnp.tensordot(off, loadings, 1) + errors + (window.log_rates - curves)[:, year]

    noise = jax.lax.map(one, (variances[draw * len(variances) // NOISE_DRAWS], years, normals))
    return noise - noise.mean(axis=0, keepdims=True)
