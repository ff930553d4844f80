"""The one list of public kernels, each as a function of one number that picks a synthetic case.

The tests lower each for CUDA, `benchmarks/compile_h100.py` compiles each for a GPU, and
`jaxmort devices --check` compares each with the CPU. A new kernel needs only an entry here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

import jaxmort as jm

Case = Float[Array, ""]
ByAge = Float[Array, " age"]


class Kernel(NamedTuple):
    """`fn` gives named results for a case between 0 and 1; `cases` of them make a fair timing."""

    fn: Callable[[Case], dict[str, Any]]
    cases: int


KERNELS: dict[str, Kernel] = {}


def _kernel(cases: int) -> Callable[[Callable[[Case], dict[str, Any]]], None]:
    return lambda fn: KERNELS.update({fn.__name__.lstrip("_"): Kernel(fn, cases)})


def _ages() -> ByAge:
    return jnp.arange(110.0)


def _rates(case: Case) -> ByAge:
    """Infant, background and old-age mortality, with life expectancies from about 45 to 90."""
    x = _ages()
    return (0.02 * jnp.exp(-1.5 * x) + 4e-4 + jnp.exp(-10 + (0.09 + 0.02 * case) * x)) * jnp.exp(
        2 - 3.5 * case
    )


def _counts(case: Case) -> tuple[ByAge, ByAge, ByAge]:
    exposures = 1e5 * jnp.exp(-((_ages() / 70) ** 4))
    return _ages(), _rates(case) * exposures * (1 + 0.05 * jnp.sin(_ages() + case)), exposures


def _tabulated(case: Case) -> jm.CoherentSurface:
    return jm.CoherentSurface(jm.Tabulated(_rates(case)), jm.Tabulated(_rates(case) * (2 - _ages() / 120)))


def _gompertz(case: Case) -> jm.CoherentSurface:
    female = jm.Gompertz(-10.0, 0.08 + 0.04 * case)
    return jm.CoherentSurface(female, female * jm.Gompertz(1.5 - 0.5 * case, -0.012 + 0.006 * case))


def _fields(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names or result._fields}


@_kernel(65_536)
def _life_expectancy(case: Case) -> dict[str, Any]:
    return {"e0": jm.life_expectancy(_rates(case))}


@_kernel(4096)
def _life_table(case: Case) -> dict[str, Any]:
    return _fields(jm.life_table(_rates(case), method="hmd", sex="female", radix=1), "qx", "lx", "ex")


@_kernel(4096)
def _dispersion(case: Case) -> dict[str, Any]:
    return _fields(jm.dispersion(_rates(case)), "disparity", "H")


@_kernel(65_536)
def _sex_gap_tabulated(case: Case) -> dict[str, Any]:
    return _fields(jm.sex_gap(_tabulated(case), 50 * case), "theta", "theta_dot", "theta_ddot")


@_kernel(65_536)
def _sex_gap_gompertz(case: Case) -> dict[str, Any]:
    return _fields(jm.sex_gap(_gompertz(case), 100 * case - 50), "theta", "theta_dot", "theta_ddot")


@_kernel(1024)
def _sex_gap_rho_by_age(case: Case) -> dict[str, Any]:
    laws = _gompertz(case)
    surface = jm.CoherentSurface(laws.female, laws.male, jm.ByAge(lambda x: 0.03 - x / 5000))
    return _fields(jm.sex_gap(surface, 50 * case), "theta", "theta_dot", "theta_ddot")


@_kernel(256)
def _trajectory(case: Case) -> dict[str, Any]:
    return _fields(jm.trajectory(_gompertz(case), points=32), "e_female", "theta")


@_kernel(16_384)
def _zenith_gompertz(case: Case) -> dict[str, Any]:
    return _fields(jm.zenith(_gompertz(case)), "a_max", "theta_max")


@_kernel(512)
def _zenith_tabulated(case: Case) -> dict[str, Any]:
    return _fields(jm.zenith(_tabulated(case)), "a_max", "theta_max")


@_kernel(4096)
def _zenith_gradient(case: Case) -> dict[str, Any]:
    return {"slope": jax.grad(lambda c: jm.zenith(_gompertz(c)).theta_max)(case)}


@_kernel(4096)
def _check_unimodality(case: Case) -> dict[str, Any]:
    check = jm.check_unimodality(_gompertz(case))
    return _fields(check, "modes") | {"ratio_margin": check.ratio_above_one.margin}


@_kernel(4096)
def _condition_18(case: Case) -> dict[str, Any]:
    return {"value": jm.condition_18(_gompertz(case), 0.5)}


@_kernel(4096)
def _poisson_loglik(case: Case) -> dict[str, Any]:
    return {"loglik": jm.poisson_loglik(_rates(case), *_counts(case)[1:])}


@_kernel(1024)
def _fit_law(case: Case) -> dict[str, Any]:
    return jm.fit_law("gompertz", *(cells[20:101] for cells in _counts(case))).parameters


@_kernel(64)
def _graduate(case: Case) -> dict[str, Any]:
    return {"e0": jm.graduate(*_counts(case)).life_expectancy()}
