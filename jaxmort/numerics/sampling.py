"""The No-U-Turn sampler for any NumPyro model: its chains, and their form for ArviZ.

NumPyro and ArviZ take seconds to import, so each is imported by the function that needs it.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmort.checks import checked_seed, whole_number
from jaxmort.messages import InputError
from jaxmort.runtime.blocks import each
from jaxmort.runtime.compiler import compiled

_STEPS_PER_CALL = 50


@dataclasses.dataclass(frozen=True)
class Nuts:
    """How NUTS is run. `warmup` and `draws` count one chain's iterations.

    Attributes:
        acceptance: the rate to which the step size is tuned. Raise it against divergences.
        depth: a trajectory has fewer than 2^depth steps.
        metric: what warm-up learns, `diagonal` or `dense`; or `unit` for a model that is already whitened.
    """

    chains: int = 4
    warmup: int = 1000
    draws: int = 1000
    acceptance: float = 0.8
    depth: int = 10
    metric: str = "diagonal"

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("warmup", 1), ("draws", 8), ("depth", 1)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        if not 0 < self.acceptance < 1:
            raise InputError(f"acceptance must lie between 0 and 1, not {self.acceptance!r}.")
        if self.metric not in ("diagonal", "dense", "unit"):
            raise InputError(f"metric must be 'diagonal', 'dense' or 'unit', not {self.metric!r}.")

    @property
    def iterations(self) -> int:
        """Of all chains together, warm-up included: the length of a progress bar."""
        return self.chains * (self.warmup + self.draws)


class Chains(NamedTuple):
    """The draws after warm-up of each latent and deterministic site, and how each was reached."""

    draws: dict[str, Float[Any, "chain draw ..."]]
    diverging: Bool[Any, "chain draw"]
    steps: Int[Any, "chain draw"]
    energy: Float[Any, "chain draw"]


def sample(
    model: Callable[..., Any],
    args: tuple[Any, ...],
    sampler: Nuts,
    *,
    seed: int,
    starts: Mapping[str, Any] | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> Chains:
    """Sample `model(*args)` into NumPy arrays, with the chains spread over the local devices.

    The draws depend on the seed, and not on the number of devices. Other data of the same shapes compile
    nothing, if `model` is the same function.

    Args:
        args: pytrees of arrays. Keep anything static in an Equinox module's static fields.
        starts: values of latent sites, with a chain axis first. The other sites start at random, between
            -2 and 2 on their unconstrained scale.
        advance: is told of finished iterations, `sampler.iterations` in all, as `runtime.progress` expects.
    """
    seed = checked_seed(seed)
    keys = jax.random.split(jax.random.key(seed), sampler.chains)
    shaping = dataclasses.replace(sampler, draws=_STEPS_PER_CALL)  # So that more draws compile nothing.
    states = _start(model, shaping, args, keys, dict(starts or {}))
    if not np.isfinite(states.potential_energy).all():
        raise InputError("Sampling cannot start: the model's density is not finite. Check the data.")
    states = jax.device_put(states, NamedSharding(_mesh(sampler), PartitionSpec("chains")))
    total, pieces = sampler.warmup + sampler.draws, []
    for done in range(0, total, _STEPS_PER_CALL):
        count = min(_STEPS_PER_CALL, total - done)
        states, piece = _continue(model, shaping, args, states, np.asarray(count))
        first = min(max(sampler.warmup - done, 0), count)
        pieces.append(jax.tree.map(lambda x, kept=slice(first, count): np.asarray(x)[:, kept], piece))
        advance(count * sampler.chains)
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *pieces)


def sample_traced(
    model: Callable[..., Any],
    args: tuple[Any, ...],
    sampler: Nuts,
    key: PRNGKeyArray,
    starts: Mapping[str, Any] | None = None,
) -> Chains:
    """`sample` as a pure function, for a kernel that is compiled or mapped over items."""
    states = _start(model, sampler, args, jax.random.split(key, sampler.chains), dict(starts or {}))
    total = sampler.warmup + sampler.draws
    _, chains = each(lambda state: _iterate(model, sampler, args, state, total, total), states)
    return jax.tree.map(lambda x: x[:, sampler.warmup :], chains)


def _kernels(model: Callable[..., Any], sampler: Nuts, args: tuple[Any, ...]) -> tuple[Any, Any]:
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import potential_energy

    start, step = hmc(partial(potential_energy, model, args, {}), algo="NUTS")
    settings = {
        "num_warmup": sampler.warmup,
        "step_size": 0.5,
        "adapt_mass_matrix": sampler.metric != "unit",
        "dense_mass": sampler.metric == "dense",
        "target_accept_prob": sampler.acceptance,
        "max_tree_depth": sampler.depth,
        "trajectory_length": None,
    }
    return partial(start, **settings), step


@compiled
def _start(model: Any, sampler: Nuts, args: Any, keys: PRNGKeyArray, starts: dict[str, Any]) -> Any:
    from numpyro import handlers
    from numpyro.distributions import biject_to
    from numpyro.infer import init_to_uniform

    def one(item: tuple[PRNGKeyArray, dict[str, Any]]) -> Any:
        key, given = item
        placing, running = jax.random.split(key)
        placed = handlers.substitute(handlers.seed(model, placing), substitute_fn=init_to_uniform)
        sites = handlers.trace(handlers.substitute(placed, given)).get_trace(*args)
        position = {
            name: biject_to(site["fn"].support).inv(site["value"])
            for name, site in sites.items()
            if site["type"] == "sample" and not site["is_observed"]
        }
        state = _kernels(model, sampler, args)[0](position, rng_key=running)
        # Weak types would make the second call of `_continue` compile again.
        return jax.tree.map(lambda x: lax.convert_element_type(x, x.dtype) if _weak(x) else x, state)

    return each(one, (keys, starts))


def _mesh(sampler: Nuts) -> Mesh:
    devices = jax.local_devices()
    return Mesh(np.array(devices[: math.gcd(len(devices), sampler.chains)]), ("chains",))


def _weak(x: Any) -> bool:
    return bool(getattr(x, "weak_type", False))


@partial(compiled, long=True)
def _continue(model: Any, sampler: Nuts, args: Any, states: Any, count: Array) -> Any:
    def on_device(args: Any, states: Any, count: Array) -> Any:
        # On a CPU in turn, since under `vmap` every chain takes as many steps as the slowest.
        return each(lambda state: _iterate(model, sampler, args, state, count, _STEPS_PER_CALL), states)

    whole, split = PartitionSpec(), PartitionSpec("chains")
    spread = jax.shard_map(
        on_device, mesh=_mesh(sampler), in_specs=(whole, split, whole), out_specs=split, check_vma=False
    )
    return spread(args, states, count)


def _iterate(model: Any, sampler: Nuts, args: Any, state: Any, count: Any, room: int) -> tuple[Any, Chains]:
    """`count` iterations of one chain, recorded in arrays of length `room`."""
    from numpyro.infer.util import constrain_fn

    start, step = _kernels(model, sampler, args)
    start(state.z, rng_key=state.rng_key)  # NumPyro's `step` learns its settings from this call.

    def record(state: Any) -> Chains:
        draws = constrain_fn(model, args, {}, state.z, return_deterministic=True)
        return Chains(draws, state.diverging, state.num_steps, state.energy)

    def once(i: Array, carried: tuple[Any, Chains]) -> tuple[Any, Chains]:
        state = step(carried[0])
        return state, jax.tree.map(lambda rows, row: rows.at[i].set(row), carried[1], record(state))

    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), jax.eval_shape(record, state))
    return lax.fori_loop(0, count, once, (state, empty))


def to_arviz(
    chains: Chains,
    *,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """The draws as ArviZ holds them. `dims` names each site's axes, and `coords` labels those axes."""
    try:
        import arviz
    except ImportError:
        raise InputError("Opening draws in ArviZ needs that package: pip install arviz.") from None
    chains = jax.tree.map(np.asarray, chains)
    groups = {
        "posterior": chains.draws,
        "sample_stats": {"diverging": chains.diverging, "n_steps": chains.steps, "energy": chains.energy},
    }
    labels = {"coords": dict(coords or {}), "dims": {name: list(axes) for name, axes in (dims or {}).items()}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)  # type: ignore[arg-type]
    return arviz.from_dict(groups, **labels)  # type: ignore[arg-type]
