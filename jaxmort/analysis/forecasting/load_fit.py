"""Opening a saved fit."""

import os
from pathlib import Path
from typing import Any

import jax

from jaxmort.analysis.forecasting import archive
from jaxmort.analysis.forecasting.fit import Fit
from jaxmort.analysis.forecasting.preparation import grid_of
from jaxmort.messages import InputError
from jaxmort.models.protocol import Model


def load_fit(path: str | os.PathLike[str]) -> Any:
    """The `Fit`, `ApcFit` or `E0Fit` that its `save` wrote, in this release or an earlier one.

    The file holds no code.
    """
    if not (path := Path(path).expanduser()).is_file():
        raise InputError(f"{path}: there is no such file.")
    if not archive.is_archive(path):
        raise InputError(
            f"{path} is not a saved fit. Make one with fit.save(FILE) or jaxmort fit --save FILE."
        )
    try:
        kind, fields = archive.read(path)
        fit, whole = {"Fit": _fit, "ApcFit": _apc_fit, "E0Fit": _e0_fit}[kind](**fields)  # type: ignore[operator]
        if not whole:
            raise ValueError("its parts do not belong together")
    except archive.DAMAGE as error:
        if isinstance(error, InputError) and str(error).startswith(str(path)):
            raise
        raise InputError(f"{path} is damaged ({error}). Restore it from a copy, or fit again.") from error
    return fit


def _fit(**fields: Any) -> tuple[Fit, bool]:
    fit = Fit(**fields)
    arrays = jax.tree.leaves((fit.jump_offs, fit.windows, fit.stand_in, fit.estimate))
    return fit, (
        isinstance(fit.model, Model)
        and fit.windows.grid == grid_of(fit.data)
        and fit.windows.log_rates.shape == fit.stand_in.shape
        and len(fit.estimate.parts) == len(fit.estimate.processes)
        and {len(array) for array in arrays} == {len(fit.data.populations)}
    )


def _apc_fit(data: Any, surface: Any, peak: Any, chains: Any, constrained_forecast: bool) -> tuple[Any, bool]:
    from jaxmort.analysis.forecasting.apc_fit import ApcFit

    surface.variant.check()
    years, size = (data.years[-1] - data.years[0]) // data.period + 1, len(peak.vector)
    return ApcFit(data, surface, peak, chains, constrained_forecast), (
        surface.ratios.shape == (*surface.present.shape, *surface.ages.shape) == (years, len(data.ages))
        and peak.root.shape == (size, size) == jax.eval_shape(surface.free).shape * 2
        and (chains is None or chains.draws["vector"].shape == (*chains.diverging.shape, size))
    )


def _e0_fit(posterior: Any) -> tuple[Any, bool]:
    from jaxmort.analysis.un.e0 import E0Fit

    draws, found = posterior.chains.draws, posterior.diagnostics
    counts = {len(x) for x in (*posterior.periods, posterior.first)} | {draws["curve"].shape[2]}
    return E0Fit(posterior), counts == {len(posterior.populations)} and all(
        x.shape == posterior.chains.diverging.shape + found.r_hat[site].shape for site, x in draws.items()
    )
