"""A CPU's or a GPU's way of doing the same work. `JAXMORT_PLAN=gpu` takes a GPU's on any device."""

import os
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxmort.messages import unknown

PLANS = ("cpu", "gpu")

following = jax.make_user_context(None)
"""`with following(plan)` traces for that plan alone. JAX keeps the traces of different plans apart."""


def plan_for(device: Any) -> str:
    """The plan of the programs that run on this device."""
    return asked_plan() or PLANS[device.platform != "cpu"]


def asked_plan() -> str | None:
    """The plan that is being followed, or else the one that the environment names, if any."""
    plan = following.value or os.environ.get("JAXMORT_PLAN", "").lower() or None
    if plan is not None and plan not in PLANS:
        raise unknown("JAXMORT_PLAN", plan, PLANS)
    return plan


def on_gpu() -> bool:
    """Whether the code that is being traced should suit a GPU."""
    return (asked_plan() or jax.default_backend()) != "cpu"


def by_plan(*arguments: Any, cpu: Callable[..., Any], gpu: Callable[..., Any]) -> Any:
    """One of two forms of a function. A user's own `jit` may end on any device, so there both are traced."""
    if asked_plan() is None:
        return lax.platform_dependent(*arguments, cpu=cpu, default=gpu)
    return (gpu if on_gpu() else cpu)(*arguments)
