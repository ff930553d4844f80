"""The private interfaces of JAX and Equinox that jaxmort uses, for want of public ones.

Any release of theirs may move these. `_startup.py`, which must not import JAX, also counts on the way in
which JAX reads its number of CPU devices.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi

State = TypeVar("State")


def bounded_while_loop(
    go_on: Callable[[State], Any], step: Callable[[State], State], start: State, max_steps: int
) -> State:
    """A `lax.while_loop` of at most `max_steps` that can be differentiated in reverse.

    So can a scan of `lax.cond`, but under `vmap` that computes every step, however early the loop ends.
    """
    return eqxi.while_loop(go_on, step, start, max_steps=max_steps, kind="bounded")


def key_value_store() -> Any:
    """The store that connected processes share. JAX's public collectives time out on a slow process."""
    from jax._src.distributed import global_state  # Here, so that its loss would spare a single process.

    return global_state.client
