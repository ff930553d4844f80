"""Bergeron-Boucher and others (2018): one sex by any model, the other through the ratio of their rates."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmort.checks import SEXES, whole_number
from jaxmort.messages import InputError, unknown
from jaxmort.models.factor.lee_carter import svd_terms
from jaxmort.models.protocol import Model, Needs, Terms
from jaxmort.models.terms import Factors, Index, Part
from jaxmort.models.window import Window


class Ratio(Factors):
    """The log ratio of the other sex's rates to the first's, for which it is 0."""

    level_name = "mu"


class SexRatio(Model):
    """log(male / female) = mu(x) + phi(x) peak(t) below the split, and mu(x) + Phi(x) hump(t) from it on.

    Each term is the leading singular one of its ages. Its profile sums to 1 and its index to 0, and the
    index is the stationary ARMA process with the best AIC, so the ratio converges (Equation 1).

    Attributes:
        prior: the model for the first sex, whose forecast is the prior's own. A coherent prior is fitted to
            both sexes.
        split: the first age of the hump. With no ages on one side of it, there is one term.
        first: the sex that the prior forecasts. For `"male"`, mu and the profiles change sign.
    """

    prior: Model
    split: int = eqx.field(static=True, default=45)
    first: str = eqx.field(static=True, default="female")

    def __check_init__(self) -> None:
        if not isinstance(self.prior, Model):
            raise InputError(f"prior must be a model, such as LeeCarter(), not {self.prior!r}.")
        if not self.prior.serves_as_prior:
            raise InputError(f"{self.prior.name} forecasts the sexes together, so it cannot be a prior.")
        whole_number("split", self.split, 0)
        if self.first not in SEXES[:2]:
            raise unknown("sex", self.first, SEXES[:2])

    @property
    def name(self) -> str:
        return f"sex-ratio:{self.prior.name}"

    def needs(self) -> Needs:
        return self.prior.needs()._replace(both_sexes=True)

    def terms(self, window: Window) -> Terms:
        first = window.grid.sexes.index(self.first)
        if self.prior.needs().both_sexes:
            prior = self.prior.terms(window)
            parts = tuple(_of_sex(part, first, window.grid.sexes[1 - first]) for part in prior.parts)
            of_prior = jnp.asarray(prior.parameters)[first]
        else:
            prior = self.prior.terms(window.of_sex(self.first))
            parts, of_prior = prior.parts, jnp.asarray(prior.parameters)[0]
        ratio = self._ratio(window)
        of_ratio = 2 * len(window.grid.ages) + len(ratio.labels) * (window.present.sum() - 2)
        parameters = jnp.full(2, of_prior).at[1 - first].set(of_ratio.astype(of_prior.dtype))
        return prior._replace(parts=(*parts, ratio), parameters=parameters)

    def _ratio(self, window: Window) -> Factors:
        sexes, ages = window.grid.sexes, len(window.grid.ages)
        ratio = window.log_rates[sexes.index("male")] - window.log_rates[sexes.index("female")]
        other, sign = ("male", 1) if self.first == "female" else ("female", -1)
        acts = jnp.asarray([[sign * (sex == other)] for sex in sexes], ratio.dtype)

        young = int(np.searchsorted(window.grid.ages, self.split))
        profiles, indices, labels = [], [], []
        for name, profile, start, stop in (("peak", "phi", 0, young), ("hump", "Phi", young, ages)):
            if start < stop:
                _, b, k = svd_terms(window, ratio[None, :, start:stop])
                profiles.append(acts * jnp.pad(b, ((0, 0), (start, ages - stop))))
                indices.append(k[0])
                labels.append(Index(name, other, "arma", profile))
        level = acts * window.centre(ratio)[0][None]
        series = window.as_series(jnp.stack(indices))
        return Ratio.of(acts[:, None] * ratio[None], level, jnp.stack(profiles), series, tuple(labels))


def _of_sex(part: Part, position: int, other: str) -> Part:
    """The part of one sex, without the indices that acted on the other alone."""
    own, kept = part.of_sex(position), [j for j, label in enumerate(part.labels) if label.sex != other]
    if not isinstance(part, Factors) or len(part.level) == 1 or len(kept) in (0, len(part.labels)):
        return own
    assert isinstance(own, Factors)
    rows, labels = np.array(kept), tuple(part.labels[j] for j in kept)
    return dataclasses.replace(own, loadings=own.loadings[rows], indices=own.indices[rows], labels=labels)
