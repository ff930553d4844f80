"""What a fit shows of its sampler: the diagnostics, and the draws with their labels."""

from typing import Any

import numpy as np
from jaxtyping import Int

from jaxmort.analysis.forecasting.estimation import rows_of
from jaxmort.data.mortality import Mortality
from jaxmort.messages import InputError, listing
from jaxmort.models.protocol import Estimate, Model
from jaxmort.models.registry import name_of
from jaxmort.numerics.status import Status


def mixing(estimate: Estimate) -> dict[str, np.ndarray]:
    """Each population's worst `r_hat` and `ess` and its `divergences`, as columns; none without a sampler."""
    parts: list[Any] = [part for part in estimate.parts if getattr(part, "r_hat", None) is not None]
    ok = np.asarray(estimate.status) == Status.OK
    return {
        name: np.where(ok, worst([getattr(part, name) for part in parts], axis=0), np.nan)[:, None]
        for name, worst in (("r_hat", np.max), ("ess", np.min), ("divergences", np.sum))
        if parts
    }


def for_arviz(model: Model, data: Mortality, estimate: Estimate, years: Int[np.ndarray, "item year"]) -> Any:
    """The draws of a fit to one population, whose window has these `years`."""
    from jaxmort.numerics.sampling import Chains, to_arviz

    parts: list[Any] = [part for part in estimate.parts if getattr(part, "chains", None) is not None]
    if not parts:
        raise InputError(
            f"A fit of {name_of(model)} keeps no posterior draws. Fit lee-carter-bayes or li-lee-bayes."
        )
    if len(data.populations) > 1:
        raise InputError(
            f"Each of {listing(data.populations)} has its own chains. Take one, as in "
            f"fit.select(populations={data.populations[0]!r}).to_arviz()."
        )
    if np.asarray(estimate.status)[0] != Status.OK:
        raise InputError(f"{data.populations[0]} could not be fitted, so it has no draws.")
    part = rows_of(parts[0], 0)
    chains, present = rows_of(part.chains, part.rows()), ~np.isnan(part.indices).any(axis=0)
    draws, dims = {}, {}
    for index in dict.fromkeys(label.name for label in part.labels):
        rows = [j for j, label in enumerate(part.labels) if label.name == index]
        label, common = part.labels[rows[0]], index == "K"
        names = {"a": "" if common else "a", "b": label.profile(), "k": index}
        names |= {"drift": "drift"} if label.process == "drift" else {"ar": "ar"}
        names |= {site: site + "_K" * common for site in ("sigma", "dispersion") if site in chains.draws}
        for site, name in ((site, name) for site, name in names.items() if name):
            values = np.moveaxis(chains.draws[site][rows], 0, 2).astype(float)
            values = values[..., present] if site == "k" else values
            axes = {"a": ["age"], "b": ["age"], "k": ["year"]}.get(site, [])
            draws[name], dims[name] = (
                (values[:, :, 0], axes) if label.sex == "both" else (values, ["sex", *axes])
            )
    sexes = list(dict.fromkeys(label.sex for label in part.labels if label.sex != "both"))
    # The terms are sampled apart, so their energies and steps add up.
    joint = Chains(draws, chains.diverging.any(axis=0), chains.steps.sum(axis=0), chains.energy.sum(axis=0))
    return to_arviz(joint, coords={"sex": sexes, "age": data.ages, "year": years[0, present]}, dims=dims)
