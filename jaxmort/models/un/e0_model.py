"""The UN's Bayesian model of life expectancy at birth: females by a double logistic, and males by the gap."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmort.checks import checked_seed, interval_ends, whole_number
from jaxmort.messages import InputError, listing, note
from jaxmort.models.e0_protocol import WIDE, ExpectancyModel, History, Prediction, Settings
from jaxmort.models.paths import stream_key, stream_of
from jaxmort.models.un import double_logistic, e0_gap
from jaxmort.models.un.five_years import Periods, annual_weights, five_year_periods
from jaxmort.numerics.mixing import Diagnostics, diagnose
from jaxmort.numerics.sampling import Chains, Nuts, sample
from jaxmort.numerics.status import Status
from jaxmort.runtime.compiler import compiled

SITES = ("world", "spread", "sd", "curve")
_FEWEST_GAINS, _FEW_POPULATIONS, _PATHS_FOR_A_MEDIAN, _GAP_FROM = 2, 10, 2000, 1950
_HIGH_LEVEL = 80


class Posterior(NamedTuple):
    """The draws of `SITES` and, if there are males, of `gap`; and what each population's paths start from.

    `first` is the female life expectancy nearest to 1950-55. A population without a last period has no paths.
    """

    populations: tuple[str, ...]
    period: int
    periods: Periods
    first: Float[np.ndarray, " population"]
    chains: Chains
    diagnostics: Diagnostics

    @property
    def status(self) -> Int[np.ndarray, " population"]:
        """Whether each population can be projected."""
        return np.where(np.isnan(self.periods.values[..., -1]).any(axis=1), Status.NO_DATA, Status.OK)

    def paths(self, population: int, settings: Settings) -> Float[np.ndarray, "series path step"]:
        """Females and perhaps males and the gap, in the history's own periods from the jump-off on.

        A path has the same posterior draw in every population, and shocks that follow from the seed and the
        population's name.
        """
        draws, start = self.chains.draws, self.periods.values[population, :, -1]
        shape = self.chains.diverging.shape
        chosen = np.unravel_index(np.arange(settings.paths) * np.prod(shape) // settings.paths, shape)
        annual = annual_weights(settings.steps, observed=settings.observed) if self.period == 1 else None
        ahead = _simulate(
            stream_of(settings.seed, self.populations[population]),
            start,
            self.first[population],
            draws["curve"][(*chosen, population)],
            draws["sd"][chosen],
            draws["gap"][chosen] if "gap" in draws else None,
            settings.steps if annual is None else len(annual) - 1,
        )
        start = self.periods.observed[population] if settings.observed else start
        values = np.dstack([np.repeat(start[:, None], settings.paths, axis=1), ahead])
        values = values if annual is None else values @ annual
        return values if len(values) == 1 else np.concatenate([values, values[:1] - values[1:]])

    def predict(self, settings: Settings) -> Prediction:
        """The medians and central intervals of the series of `paths`."""
        drawn = settings._replace(paths=settings.paths or _PATHS_FOR_A_MEDIAN)
        series, status = 3 if "gap" in self.chains.draws else 1, self.status
        found = np.full((5, len(status), series, settings.steps + 1), np.nan)
        for p in np.flatnonzero(status == Status.OK).tolist():
            found[:, p] = np.quantile(
                self.paths(p, drawn), [0.5, *interval_ends(settings.level), *interval_ends(WIDE)], axis=1
            )
        if not settings.paths:
            found[1:] = np.nan
        return Prediction(found[0], found[1], found[2], status, found[3:].swapaxes(0, 1))


class UnitedNations(ExpectancyModel):
    """The model `un`. `warmup` and `draws` count one chain's iterations.

    Attributes:
        since: periods that start before this year are not fitted. The UN's own history starts with 1870-75.
        gain_cap: the most that female e0 can gain in five years in the long run. The UN's is 0.653; 1.15,
            the pace of the record, is the other choice in its package bayesLife.
    """

    name: ClassVar[str] = "un"
    chains: int = eqx.field(default=4, static=True)
    warmup: int = eqx.field(default=300, static=True)
    draws: int = eqx.field(default=1000, static=True)
    since: int = eqx.field(default=1870, static=True)
    gain_cap: float = eqx.field(default=double_logistic.HIGHEST[5], static=True)

    def __check_init__(self) -> None:
        self.sampler()
        whole_number("since", self.since, 0)
        if isinstance(self.gain_cap, bool) or not (
            isinstance(self.gain_cap, Real) and 0.1 <= self.gain_cap <= 5
        ):
            raise InputError(
                f"gain_cap must be from 0.1 to 5 years in five, such as 1.15, not {self.gain_cap!r}."
            )

    def sampler(self) -> Nuts:
        """How each of the two models is sampled."""
        return Nuts(self.chains, self.warmup, self.draws, acceptance=0.9, depth=8)

    def predict(self, history: History, settings: Settings) -> Prediction:
        """Fit the history, and give the medians of the paths."""
        if settings.errors != "normal" or not settings.drift_uncertainty:
            note(
                "The model un draws its own shocks and parameters, whatever errors and drift_uncertainty are."
            )
        series = [*history.sexes, *(["gap"] if {"female", "male"} <= set(history.sexes) else [])]
        found = np.full((5, len(history.populations), len(series), settings.steps + 1), np.nan)
        if (posterior := sample_posterior(self, history, settings.seed)) is None:
            return Prediction(
                found[0], found[1], found[2], np.full(len(history.populations), Status.TOO_SHORT)
            )
        *values, status, wide = posterior.predict(settings)
        values += list(np.asarray(wide).swapaxes(0, 1))
        found[:, :, [series.index(name) for name in ("female", "male", "gap") if name in series]] = values
        status = np.where(posterior.periods.jump_offs == history.years[-1], status, Status.NO_DATA)
        return Prediction(found[0], found[1], found[2], status, found[3:].swapaxes(0, 1))


def sample_posterior(
    model: UnitedNations, history: History, seed: int, advance: Callable[[int], None] = lambda count: None
) -> Posterior | None:
    """Sample both models; None if the history has fewer than two five-year gains to learn from."""
    seed = checked_seed(seed)
    periods, names = five_year_periods(history), np.array(history.populations)
    early = (periods.starts < model.since) & ~np.isnan(periods.values[:, 0])
    values = np.where(early[:, None], np.nan, periods.values)
    female, gain = values[:, 0], np.diff(values[:, 0])
    low, high = double_logistic.GAIN_BOUNDS
    extreme = (gain < low) | (gain > high)
    gain[extreme] = np.nan
    if early.any():
        places = listing(names[early.any(axis=1)])
        note(f"The model un leaves out the periods before since={model.since}: {places}.")
    if np.count_nonzero(~np.isnan(gain)) < _FEWEST_GAINS or np.isnan(np.diff(values.sum(axis=1))).all():
        return None
    _note_gains(names, periods.starts, ~np.isnan(gain), extreme)
    _note_cap(gain[(female[:, :-1] >= _HIGH_LEVEL) & ~np.isnan(gain)], model.gain_cap)

    sampler, seeds = model.sampler(), np.random.SeedSequence(seed).generate_state(2).tolist()
    starts = double_logistic.starts(len(names), model.chains, seed)
    gains = double_logistic.pack(female[:, :-1], gain, model.gain_cap)
    chains = sample(double_logistic.model, (gains,), sampler, seed=seeds[0], starts=starts, advance=advance)
    chains = chains._replace(draws={site: chains.draws[site] for site in SITES})
    distance = np.where(np.isnan(periods.values[:, 0]), np.inf, np.abs(periods.starts - _GAP_FROM))
    first = periods.values[np.arange(len(names)), 0, distance.argmin(axis=1)]
    if values.shape[1] == 2:
        gap = female - values[:, 1]
        recent = np.where(periods.starts >= _GAP_FROM, gap, np.nan)
        changes = e0_gap.changes(first, female, gap if np.isnan(np.diff(recent)).all() else recent)
        of_gap = sample(e0_gap.model, (changes,), sampler, seed=seeds[1], advance=advance)
        draws = chains.draws | {"gap": of_gap.draws["gap"]}
        chains = chains._replace(draws=draws, diverging=chains.diverging | of_gap.diverging)
    diagnostics = diagnose(chains.draws, chains.diverging)
    diagnostics.warn(f"the model un up to {history.years[-1]}")
    return Posterior(history.populations, history.period, periods, first, chains, diagnostics)


def _note_gains(
    names: np.ndarray,
    starts: Int[np.ndarray, "population period"],
    used: Bool[np.ndarray, "population step"],
    extreme: Bool[np.ndarray, "population step"],
) -> None:
    if extreme.any():
        low, high = double_logistic.GAIN_BOUNDS
        places = listing(f"{names[p]} {starts[p, t + 1]}" for p, t in np.argwhere(extreme))
        note(
            f"The model un leaves out five-year gains in female e0 below {low:g} or above {high:g}: {places}."
        )
    if (count := used.any(axis=1).sum()) < _FEW_POPULATIONS:
        note(
            f"The model un learns the pace of gains from many populations. With {count}, its projection "
            "rests largely on the prior. Fit more together if you can, such as all of the HMD or WPP."
        )


def _note_cap(gains: Float[np.ndarray, " gain"], cap: float) -> None:
    """Say if the gains at high levels are above the cap by more than their standard error."""
    if len(gains) > 2 and gains.mean() - gains.std(ddof=1) / len(gains) ** 0.5 > cap:
        note(
            f"The model un holds long-run gains in female e0 to {cap:g} in five years, but from "
            f"{_HIGH_LEVEL} on these data gained {gains.mean():.2f}. Its projections may be too low, and "
            "their intervals miss too often. A higher gain_cap relaxes this."
        )


@partial(compiled, long=True)  # It runs once for each population.
def _simulate(
    stream: Array, start: Array, first: Array, curve: Array, sd: Array, gap: Any, steps: int
) -> Float[Array, "sex path step"]:
    keys = jax.random.split(stream_key(stream))
    female = double_logistic.simulate(keys[0], start[0], curve, sd, steps)
    if gap is None:
        return female.T[None]
    return jnp.stack(
        [female.T, (female - e0_gap.simulate(keys[1], start[0] - start[1], first, female, gap)).T]
    )
