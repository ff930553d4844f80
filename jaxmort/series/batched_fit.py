"""Handing any number of series, of any length, to an iterative fit that takes them a block at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from jaxmort.runtime.compiler import QUICK, compiled, is_tracing
from jaxmort.runtime.program import Lanes, map_items
from jaxmort.series.observed import Series
from jaxmort.series.process import Process

# A kernel takes series (item, time), options for each item, and the number of items that are not padding.
# Under a caller's trace that number is None, and the kernel may be differentiated.
Kernel = Callable[[Array, Any, Array | None], Process]

_LANES = Lanes(512, QUICK)


def fit_in_chunks(kernel: Kernel, series: Series, options: Any, *, times: int = 128) -> Process:
    """`kernel` on every series. The leaves of `options` broadcast to the batch, or add axes to it.

    Known values go to the devices in chunks of a fixed shape, padded with NaN to a multiple of `times`.
    Traced values become part of the caller's program. The arithmetic is in JAX's widest float, because
    the filter cancels digits.
    """
    batch = series.shape[:-1]
    traced = is_tracing()  # Then even a known series has to be fitted inside the trace.
    xp: Any = jnp if traced else np
    rows = xp.asarray(series, jnp.result_type(float)).reshape(-1, series.shape[-1])

    def by_item(x: Any) -> Any:
        own = np.shape(x)[len(batch) :]
        return xp.broadcast_to(x, batch + own).reshape(-1, *own)

    options = jax.tree.map(by_item, options)
    process = _traceable(kernel)(rows, options) if traced else _on_devices(kernel, rows, options, times)

    def restore(x: Any) -> Array:
        dtype = series.dtype if jnp.issubdtype(x.dtype, jnp.floating) else x.dtype
        return jax.device_put(x.reshape(batch + x.shape[1:]).astype(dtype))

    return jax.tree.map(restore, process)


def searched(search: Callable[[Any, Array], Any], items: Any, used: Array | None) -> Any:
    """A kernel's `search(items, used)`, which has no derivative. Every first axis counts items."""
    if used is not None:
        return search(items, used)
    whole = _in_one_batch(lambda items: search(items, jnp.int32(len(jax.tree.leaves(items)[0]))))
    return whole(jax.lax.stop_gradient(items))


def _in_one_batch(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` of arrays whose first axis counts items, which `vmap` lengthens instead of adding an axis."""
    folded = custom_vmap(fn)

    @folded.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def fold(x: Array, mapped: bool) -> Array:
            x = x if mapped else jnp.broadcast_to(x, (size, *x.shape))
            return x.reshape(-1, *x.shape[2:])

        results = folded(*jax.tree.map(fold, arguments, tuple(batched)))
        unfolded = jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), results)
        return unfolded, jax.tree.map(lambda _: True, results)

    return folded


@cache
def _traceable(kernel: Kernel) -> Callable[[Array, Any], Process]:
    return compiled(lambda rows, options: kernel(rows, options, None))


def _on_devices(kernel: Kernel, rows: np.ndarray, options: Any, multiple: int) -> Process:
    count, times = rows.shape
    rows = np.pad(rows, ((0, 0), (0, -times % multiple)), constant_values=np.nan)
    # Shuffled, so that neighbours, which tend to be equally hard, go to different devices.
    order = np.argsort(np.arange(count) % jax.local_device_count(), kind="stable")
    process = map_items(kernel, *jax.tree.map(lambda x: x[order], (rows, options)), lanes=_LANES)
    process = jax.tree.map(lambda x: x[np.argsort(order)], process)
    return replace(process, residuals=process.residuals[:, :times], memory=process.memory[..., :times])
