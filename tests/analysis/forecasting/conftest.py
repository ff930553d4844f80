"""One shape of data for all of these tests, so that they share their compilations."""

import numpy as np
import pytest

import jaxmort as jm


@pytest.fixture(scope="session")
def abridged(denmark):
    return denmark.regroup(ages="abridged")


@pytest.fixture(scope="session")
def populations(abridged):
    """Builds synthetic populations from Denmark's counts, each by a function that edits them in place."""

    def build(**edits):
        deaths, exposures = (np.repeat(x, len(edits), axis=0) for x in (abridged.deaths, abridged.exposures))
        for edit, dead, exposed in zip(edits.values(), deaths, exposures, strict=True):
            if edit is not None:
                edit(dead, exposed)
        labels = {name: getattr(abridged, name) for name in ("sexes", "years", "ages", "widths")}
        return jm.Mortality.from_counts(
            deaths=deaths, exposures=exposures, populations=tuple(edits), **labels
        )

    return build


@pytest.fixture(scope="session")
def fitted(abridged):
    return jm.fit(abridged, "lee-carter")


@pytest.fixture(scope="session")
def by_hand(abridged):
    """Lee-Carter's a, b and k for each sex, by NumPy's SVD."""
    log_rates = np.log(abridged.rates[0])
    a = log_rates.mean(axis=1)
    u, s, v = np.linalg.svd(log_rates - a[:, None])
    total = v[:, 0].sum(axis=1, keepdims=True)
    return a, v[:, 0] / total, u[..., 0] * s[:, :1] * total


@pytest.fixture(scope="session")
def expectancy(abridged):
    """The textbook's life expectancy under a constant hazard, from any of the age groups on."""

    def of(rates):
        hazard = rates * abridged.widths[-rates.shape[-1] :]
        alive = np.exp(-np.cumsum(np.insert(hazard[..., :-1], 0, 0, axis=-1), axis=-1))
        return np.sum(alive * -np.expm1(-hazard) / rates, axis=-1)

    return of
