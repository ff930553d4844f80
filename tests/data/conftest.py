"""Synthetic inputs. No figure here describes a real population."""

import numpy as np
import pytest

import jaxmort as jm

TITLES = {"Deaths": "Deaths", "Exposures": "Exposure to risk", "Mx": "Death rates"}


@pytest.fixture
def write_hmd():
    """Write an HMD file. Females have scale * (100 * year index + age index + 1), and males twice that."""

    def write(folder, kind="Deaths", *, place="Synthetica", grid="1x1", years=(2000, 2001), **options):
        scale = {"Deaths": 1, "Exposures": 1000, "Mx": 0.001}[kind]
        lines = [
            f"{place}, {TITLES[kind]} (period {grid}), \tLast modified: never (synthetic)",
            "",
            "  Year          Age             Female            Male           Total",
        ]
        for y, year in enumerate(years):
            for a, age in enumerate(options.get("ages", ("0", "1", "2+"))):
                value = scale * (100 * y + a + 1)
                lines.append(f"{year:>6}{age:>12}{value:21.3f}{2 * value:16.3f}{3 * value:16.3f}")
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / options.get("name", f"{kind}_{grid}.txt")
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return path

    return write


@pytest.fixture
def write_pair(write_hmd):
    def write(folder, **options):
        return [write_hmd(folder, kind, **options) for kind in ("Deaths", "Exposures")]

    return write


@pytest.fixture
def toy():
    """Two populations, 2003-2006, ages 0, 1, 2 and 3+; B lacks 2003."""
    rng = np.random.default_rng(0)
    deaths = rng.integers(1, 50, (2, 2, 4, 4)).astype(float)
    exposures = rng.uniform(500, 2000, deaths.shape)
    deaths[1, :, 0] = exposures[1, :, 0] = np.nan
    return jm.Mortality.from_counts(
        deaths=deaths,
        exposures=exposures,
        populations=("A", "B"),
        sexes=("female", "male"),
        years=range(2003, 2007),
        ages=range(4),
        widths=[1, 1, 1, np.inf],
    )


@pytest.fixture
def assert_same():
    def check(got, expected):
        for name in ("populations", "sexes", "period", "cohort"):
            assert getattr(got, name) == getattr(expected, name), name
        for name in ("years", "ages", "widths", "spans", "rates", "deaths", "exposures"):
            np.testing.assert_array_equal(getattr(got, name), getattr(expected, name), name, strict=True)

    return check
