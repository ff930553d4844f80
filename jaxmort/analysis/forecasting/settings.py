"""The options of a forecast, checked."""

from jaxmort.checks import checked_level, checked_seed, is_observed, whole_number, whole_periods
from jaxmort.messages import note, unknown
from jaxmort.models.e0_protocol import Settings
from jaxmort.series.process import ERRORS

MOST_PATHS = 10**9


def checked_settings(
    horizon: int, period: int, jump_off: str, paths: int, level: float, seed: int, errors: str, drift: bool
) -> Settings:
    """The horizon is in years."""
    steps, level = whole_periods("horizon", horizon, period), checked_level(level)
    observed = is_observed(jump_off)
    if errors not in ERRORS:
        raise unknown("kind of errors", errors, ERRORS)
    paths = whole_number("The number of paths", paths, 0, MOST_PATHS)
    if 0 < paths * (100 - level) < 200:
        note(f"{paths} paths are too few for {level:g}% intervals, which will be too narrow.")
    return Settings(steps, observed, paths, level, checked_seed(seed), errors, bool(drift))
