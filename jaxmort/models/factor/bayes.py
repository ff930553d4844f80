"""Lee-Carter and Li-Lee as Bayesian models of counts. `bayes_term.py` has the priors and the posterior."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmort.checks import checked_seed, whole_number
from jaxmort.messages import InputError, unknown
from jaxmort.models.factor import sparse
from jaxmort.models.factor.bayes_term import Counts, posterior, whiten
from jaxmort.models.factor.groups import GROUPS, beside, common_and_own, group_of
from jaxmort.models.factor.index_prior import IndexPrior
from jaxmort.models.factor.lee_carter import own_factors, summing_to_one, term_parameters
from jaxmort.models.protocol import Model, Needs, Terms
from jaxmort.models.terms import Factors, Index
from jaxmort.models.window import Window
from jaxmort.numerics.bilinear import Bilinear
from jaxmort.numerics.mixing import FAULTS, is_unreliable, worst_of
from jaxmort.numerics.sampling import Chains, Nuts, sample_traced
from jaxmort.numerics.status import Status, first_failure
from jaxmort.series.process import Process

# Warm-up only tunes the step. From 20 iterations on, NumPyro would start that again near their end.
CHAINS, WARMUP, DEPTH = 4, 19, 6
FEW_AGES, MANY_AGES, CAUTIOUS = 12, 80, 0.9
DRAWS_FOR_PATHS = 200
UNMIXED = f"{FAULTS} The summary has the figures. Take more with the model's option draws."


class PosteriorFactors(Factors):
    """Factors at their posterior means, with the draws of each index's term and their worst diagnostics.

    Attributes:
        chains: with an axis for the `sampled` indices before that of the chains. A group's `a` is 0.
    """

    chains: Chains | None = None
    sampled: tuple[Index, ...] = eqx.field(static=True, default=())
    r_hat: Float[Array, "*item"] | None = None
    ess: Float[Array, "*item"] | None = None
    divergences: Int[Array, "*item"] | None = None

    def rows(self) -> Int[np.ndarray, " index"]:
        """Where each index has its draws. As a prior of the sex ratio, the part keeps only some indices."""
        return np.array([self.sampled.index(label) for label in self.labels])

    def drawn(self) -> tuple[Factors, Process]:
        assert self.chains is not None
        total, dtype = self.chains.steps[0].size, self.level.dtype
        count, absent = min(total, DRAWS_FOR_PATHS), jnp.isnan(self.indices)
        chain, draw = np.divmod(np.arange(count) * total // count, self.chains.steps.shape[-1])
        acts = (self.loadings != 0).any(axis=-1, keepdims=True)
        priors = jax.vmap(IndexPrior.of)(
            ~absent, jnp.array([label.process != "drift" for label in self.labels])
        )
        observed = self.miss[:, None] + self.fitted()[:, -1:]

        def one(sites: dict[str, Array]) -> tuple[Factors, Process]:
            level, loadings = (jnp.where(acts, sites[name][:, None], 0) for name in "ab")
            indices = jnp.where(absent, jnp.nan, sites["k"])
            part = Factors.of(observed, level.sum(axis=0), loadings, indices, self.labels)
            return part, jax.vmap(IndexPrior.process)(priors, sites["k"], sites["ar"], sites["sigma"])

        places = self.rows()[None], chain[:, None], draw[:, None]
        return jax.vmap(one)({name: x[places].astype(dtype) for name, x in self.chains.draws.items()})


class Bayesian(Model):
    """What the Bayesian factor models share.

    Attributes:
        overdispersion: whether the deaths are negative binomial, and not Poisson.
        draws: of each of four chains.
    """

    overdispersion: bool = eqx.field(static=True, default=True)
    draws: int = eqx.field(static=True, default=500)
    seed: int = eqx.field(static=True, default=0)
    acceptance: ClassVar[float] = 0.6

    def __check_init__(self) -> None:
        if not isinstance(self.overdispersion, bool):
            raise InputError(f"overdispersion must be True or False, not {self.overdispersion!r}.")
        whole_number("draws", self.draws, 8)
        checked_seed(self.seed)

    def _sample(self, window: Window, group: Window | None = None) -> tuple[Bilinear, Chains, dict[str, Any]]:
        """The mean, the draws and the diagnostics of the group's terms, and then of each sex's own."""
        sources = [window] if group is None else [group, window]
        cells = jax.tree.map(
            lambda *x: jnp.concatenate(x),
            *((one.deaths, one.exposures, one.log_rates) for one in sources),
        )
        present = jnp.stack([one.present for one in sources for _ in one.grid.sexes])
        row, shared = np.arange(len(present)), 0 if group is None else len(group.grid.sexes)
        follows = np.where((row >= shared) & (shared > 0), row % max(shared, 1), -1)

        def next_term(trends: Array, item: Any) -> tuple[Array, Any]:
            row, follows, present, deaths, exposures, log_rates = item
            trend = jnp.where(follows >= 0, trends[follows], 0)
            key = jax.random.fold_in(jax.random.key(self.seed), row)
            prior = IndexPrior.of(present, follows >= 0)
            mean, chains = self._term(key, prior, deaths, exposures * jnp.exp(trend), log_rates - trend)
            columns = [x.reshape(CHAINS, self.draws, -1) for x in chains.draws.values()]
            worst = worst_of(jnp.concatenate(columns, axis=-1), chains.diverging)
            chains.draws["a"] = jnp.where(row < shared, 0, chains.draws["a"])
            # Seven digits are ample for a draw, and halve a saved fit.
            chains = chains._replace(draws=jax.tree.map(lambda x: x.astype(jnp.float32), chains.draws))
            return trends.at[row].set(jnp.outer(mean.k, mean.b)), (mean, chains, worst)

        # One loop for all the terms, so that the sampler is compiled once.
        means, chains, worst = lax.scan(next_term, jnp.zeros_like(cells[0]), (row, follows, present, *cells))[
            1
        ]
        worst = {"r_hat": worst["r_hat"].max(), "ess": worst["ess"].min()}
        return means, chains, worst | {"divergences": chains.diverging.sum()}

    def _term(
        self, key: PRNGKeyArray, prior: IndexPrior, deaths: Array, exposures: Array, log_rates: Array
    ) -> tuple[Bilinear, Chains]:
        """One term's posterior mean and draws, all with b summing to 1."""
        level = jnp.mean(log_rates, axis=0, where=jnp.broadcast_to(prior.present[:, None], log_rates.shape))
        counts = Counts.of(deaths, exposures, level, overdispersion=self.overdispersion)
        whitened, (placing, sampling, drifting) = whiten(counts, prior, log_rates), jax.random.split(key, 3)
        starts = {"standard": jax.random.uniform(placing, (CHAINS, whitened.size), level.dtype, -2, 2)}
        # With few ages the posterior is further from normal, and shorter steps cost little.
        acceptance = float(np.interp(len(level), (FEW_AGES, MANY_AGES), (CAUTIOUS, self.acceptance)))
        sampler = Nuts(CHAINS, WARMUP, self.draws, acceptance, DEPTH, "unit")
        chains = sample_traced(posterior, (whitened,), sampler, sampling, starts)
        a, b, k, sigma, ar = (chains.draws[name] for name in ("a", "b", "k", "sigma", "ar"))

        # The mean is taken while b has one size and sign, since a deviation's b may sum to nearly 0.
        sign = jnp.where(b @ whitened.direction() < 0, -1, 1).astype(b.dtype)[..., None]
        mean = summing_to_one(Bilinear(*(x.mean(axis=(0, 1)) for x in (a, sign * b, sign * k))))
        total = b.sum(axis=-1, keepdims=True)
        b, k, sigma = b / total, k * total, sigma * jnp.abs(total[..., 0])
        steps = jax.vmap(jax.vmap(prior.innovations))(k, ar)
        drift = steps.constant + sigma * lax.rsqrt(steps.precision) * jax.random.normal(drifting, ar.shape)
        draws = {"a": a, "b": b, "k": k, "sigma": sigma}
        draws |= {"drift": jnp.where(prior.stationary, 0, drift), "ar": jnp.where(prior.stationary, ar, 0)}
        draws |= {"dispersion": chains.draws["dispersion"]} if self.overdispersion else {}
        return mean, chains._replace(draws=draws)

    def _terms(
        self, window: Window, plain: Factors, parameters: Array, chains: Chains, worst: dict[str, Any]
    ) -> Terms:
        fields = {field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)}
        part = PosteriorFactors(**fields, chains=chains, sampled=plain.labels, **worst)
        assert window.deaths is not None
        status = first_failure(
            (~window.present[-1] | ~window.deaths.any(axis=(1, 2)).all(), Status.NO_DATA),
            (~jnp.isfinite(part.miss).all(), Status.NOT_FINITE),
        )
        steep = sparse.remarks(window, plain, jnp.array(False))[sparse.STEEP]
        return Terms((part,), parameters, status, {UNMIXED: is_unreliable(worst), sparse.STEEP: steep})


class BayesLeeCarter(Bayesian):
    """D ~ NB(E exp(a(x) + b(x) k(t)), dispersion), each sex on its own. k is a random walk with drift.

    The terms are posterior means, and each simulated path takes a posterior draw of them all.
    """

    name: ClassVar[str] = "lee-carter-bayes"

    def needs(self) -> Needs:
        return Needs(counts=True, sampling=True)

    def terms(self, window: Window) -> Terms:
        means, chains, worst = self._sample(window)
        return self._terms(window, *own_factors(window, means), chains, worst)


class BayesLiLee(Bayesian):
    """D ~ NB(E exp(a(x) + B(x) K(t) + b(x) k(t)), dispersion), in Li and Lee's two stages.

    B and K have the posterior of the group's Lee-Carter model. Each sex's a, b and k have theirs given the
    means of B and K, and k is a stationary AR(1). A simulated path takes a draw from each stage.

    Attributes:
        common: the group. `"sex"` is the population's two sexes; `"country"` is the same sex in a benchmark.
    """

    name: ClassVar[str] = "li-lee-bayes"
    acceptance: ClassVar[float] = 0.85  # Longer steps diverge where a deviation is faint.
    common: str = eqx.field(static=True, default="sex")

    def __check_init__(self) -> None:
        if self.common not in GROUPS:
            raise unknown("group", self.common, GROUPS)

    def needs(self) -> Needs:
        by_sex = self.common == "sex"
        return Needs(counts=True, both_sexes=by_sex, benchmark=not by_sex, sampling=True)

    def terms(self, window: Window) -> Terms:
        group = group_of(window, self.common)
        window, shared = beside(window, group), len(group.grid.sexes)
        (a, b, k), chains, worst = self._sample(window, group)
        factors = common_and_own(window, group, (b[:shared], k[:shared]), (b[shared:], k[shared:]), "ar1")
        sexes, ages = a[shared:].shape
        parameters = ages + term_parameters(window) + term_parameters(group) * shared / sexes
        plain = Factors.of(window.log_rates, a[shared:], *factors)
        return self._terms(window, plain, jnp.full(sexes, parameters), chains, worst)
