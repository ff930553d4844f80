"""Opening a saved fit."""

import os
from pathlib import Path

import jax

from jaxmort.analysis.forecasting import archive
from jaxmort.analysis.forecasting.fit import Fit
from jaxmort.analysis.forecasting.preparation import grid_of
from jaxmort.messages import InputError
from jaxmort.models.protocol import Model


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote, in this release or an earlier one. The file holds no code."""
    if not (path := Path(path).expanduser()).is_file():
        raise InputError(f"{path}: there is no such file.")
    if not archive.is_archive(path):
        raise InputError(
            f"{path} is not a saved fit. Make one with fit.save(FILE) or jaxmort fit --save FILE."
        )
    try:
        fit = Fit(**archive.read(path))
        _check(fit)
    except archive.DAMAGE as error:
        if isinstance(error, InputError) and str(error).startswith(str(path)):
            raise
        raise InputError(f"{path} is damaged ({error}). Restore it from a copy, or fit again.") from error
    return fit


def _check(fit: Fit) -> None:
    arrays = jax.tree.leaves((fit.jump_offs, fit.windows, fit.stand_in, fit.estimate))
    if not (
        isinstance(fit.model, Model)
        and fit.windows.grid == grid_of(fit.data)
        and fit.windows.log_rates.shape == fit.stand_in.shape
        and len(fit.estimate.parts) == len(fit.estimate.processes)
        and {len(array) for array in arrays} == {len(fit.data.populations)}
    ):
        raise ValueError("its parts do not belong together")
