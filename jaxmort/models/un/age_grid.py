"""The age groups on which a projection works, and those that it shows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmort.messages import InputError, runs

OLDEST = 130
"""The open age of an extended schedule. No target of this or more is met."""
YOUNGEST_OPEN_AGE, EXTENDED_FROM = 80, 100


class AgeGrid(NamedTuple):
    """`ages` start the groups, and the last is open. Results pool all from number `shown - 1` on.

    The first `given` groups come from the data, and the rest from a Kannisto curve.
    """

    ages: tuple[int, ...]
    given: int
    shown: int

    @classmethod
    def of(cls, ages: Any, *, extend: bool, pool: bool = True) -> "AgeGrid":
        """The grid for data whose groups start at `ages`: as it is, or extended to 130."""
        starts = np.asarray(ages).tolist()
        last = int(starts[-1])
        single, abridged = list(range(last + 1)), [0, 1, *range(5, last + 1, 5)]
        if starts not in (single, abridged) or last < YOUNGEST_OPEN_AGE:
            raise InputError(
                f"The age groups start at {runs(starts)}. A projection needs single ages, or 0, 1, 5, ..., "
                f"from birth to an open group at {YOUNGEST_OPEN_AGE} or above."
            )
        kept = single if starts == single else abridged
        if not extend:
            return cls(tuple(kept), len(kept), len(kept))
        width = kept[-1] - kept[-2]
        whole = (*kept, *range(last + width, OLDEST + 1, width))
        return cls(whole, whole.index(min(last, EXTENDED_FROM)), len(kept) if pool else len(whole))

    @property
    def starts(self) -> Int[np.ndarray, " age"]:
        return np.array(self.ages)

    @property
    def widths(self) -> Float[np.ndarray, " age"]:
        return np.diff(self.ages, append=np.inf)

    @property
    def abridged(self) -> bool:
        return self.ages[2] == 5

    @property
    def fitted(self) -> slice:
        """The groups that the Kannisto curve is fitted to: 80-99, or 90-99 in single ages, if they exist."""
        return slice(self.given - (4 if self.abridged else 10), self.given)
