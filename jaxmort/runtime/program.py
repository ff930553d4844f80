"""A function of one item, compiled once for chunks of a fixed size and spread over the local devices."""

import contextlib
import gc
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmort.messages import unknown
from jaxmort.runtime.compiler import cpu_options
from jaxmort.runtime.devices import choose_devices
from jaxmort.runtime.digest import JAXPR_CACHES, digest, largest_array, primitives

PRECISIONS = ("float64", "float32")
# Batched, these can hang on several CPU devices; one item at a time, they do not.
_LAPACK = {"svd", "eig", "eigh", "qr", "geqrf", "lu", "cholesky", "triangular_solve", "schur", "hessenberg"}


class Program:
    """`fn` of one row of `example`, a pytree of arrays whose first axis counts the items.

    A chunk is computed in blocks, each one `vmap`. The size of a block depends on the function alone, so
    results do not depend on the chunk size or the number of devices. The number of blocks is a run-time
    value, so one compilation serves a chunk that is only partly full.
    """

    def __init__(
        self, fn: Callable[[Any], Any], example: Any, *, device: Any = None, precision: str | None = None
    ) -> None:
        if precision is not None and precision not in PRECISIONS:
            raise unknown("precision", precision, PRECISIONS)
        usual = PRECISIONS[jnp.result_type(float) != jnp.float64]
        self.precision = precision or usual
        self.devices = choose_devices(device)
        with self._settings():
            one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], _dtype(x)), example)
            self._traced, self.results = (_trace if self.precision == usual else _trace_in_other_precision)(
                fn, one
            )
        self.row_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((one, self.results)))
        on_cpu = self.devices[0].platform == "cpu"
        # A CPU block's arrays should stay in the cache; a GPU's should fill the card.
        budget, least, most = (2**15, 4, 256) if on_cpu else (2**26, 1, 2**18)
        self.block = int(np.clip(_power_of_two(budget // largest_array(self._traced.jaxpr)), least, most))
        if on_cpu and primitives(self._traced.jaxpr) & _LAPACK:
            self.block = 1
        rows = min(2**15 * max(2, len(self.devices)) if on_cpu else 2**20, 2**21)
        self.chunk_size = min(rows, _power_of_two(2**24 * len(self.devices) // max(self.row_bytes, 1)))

    def fingerprint(self) -> str:
        """A hash of the computation, with the arrays that it closes over."""
        return digest(self._traced, self.precision)

    def run(self, chunks: Iterable[Any], chunk_size: int) -> Iterator[Any]:
        """The results of each chunk of at most `chunk_size` rows, as NumPy arrays.

        The next chunk is already running while the caller handles the last.
        """
        mesh = Mesh(np.array(self.devices), ("devices",))
        blocks = -(-chunk_size // (len(self.devices) * self.block))
        compiled = _compiled(_Code(digest(self._traced.jaxpr), self._traced.jaxpr), mesh)
        with self._settings():
            constants = jax.device_put(self._traced.consts, NamedSharding(mesh, PartitionSpec()))
        running: deque[tuple[Sequence[jax.Array], int, int]] = deque()
        for chunk in chunks:
            columns = jax.tree.leaves(chunk)
            count = len(columns[0])
            used = -(-count // (len(self.devices) * self.block))
            with self._settings():
                laid_out = [self._lay_out(np.asarray(x, _dtype(x)), used, blocks) for x in columns]
                running.append((compiled(np.int32(used), constants, laid_out), used, count))
            if len(running) > 1:
                yield self._collect(*running.popleft())
        if running:
            yield self._collect(*running.popleft())

    def _lay_out(self, column: np.ndarray, used: int, blocks: int) -> np.ndarray:
        """Shape (device, block number, row of the block), the last used block padded with the last row."""
        devices, item = len(self.devices), column.shape[1:]
        if padding := devices * used * self.block - len(column):
            column = np.concatenate([column, np.broadcast_to(column[-1], (padding, *item))])
        filled = column.reshape(devices, used, self.block, *item)
        if used == blocks:
            return filled
        whole = np.zeros((devices, blocks, self.block, *item), column.dtype)
        whole[:, :used] = filled
        return whole

    def _collect(self, outputs: Sequence[jax.Array], used: int, count: int) -> Any:
        def rows(output: jax.Array) -> np.ndarray:
            shards = [np.asarray(shard.data)[0, :used] for shard in output.addressable_shards]
            return np.concatenate(shards).reshape(len(shards) * used * self.block, *output.shape[3:])[:count]

        return jax.tree.unflatten(jax.tree.structure(self.results), [rows(output) for output in outputs])

    @contextlib.contextmanager
    def _settings(self) -> Iterator[None]:
        # At default precision a GPU multiplies float32 matrices with 10 bits.
        with jax.enable_x64(self.precision == "float64"), jax.default_matmul_precision("highest"):
            yield


def kept_program(fn: Callable[..., Any], example: Any, *static: Any) -> Program:
    """The program of `fn(item, *static)`, traced once for these shapes: that takes longer than many runs."""
    leaves, structure = jax.tree.flatten(example)
    kinds = tuple((x.shape[1:], x.dtype) for x in leaves)
    return _program(fn, static, structure, kinds, jnp.result_type(float))


def map_items(fn: Callable[..., Any], *items: Any) -> Any:
    """`fn` over the first axis of these pytrees, as NumPy arrays, compiled once for any length."""
    items = jax.tree.map(np.asarray, items)
    call = _Function(_identity(fn), fn)
    program = kept_program(call, items) if call.identity else Program(call, items)
    size = program.chunk_size
    starts = range(0, len(jax.tree.leaves(items)[0]), size)
    chunks = (jax.tree.map(lambda x, start=start: x[start : start + size], items) for start in starts)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *program.run(chunks, size))


@dataclass(frozen=True)
class _Function:
    identity: Any
    call: Callable[..., Any] = field(compare=False)

    def __call__(self, item: tuple[Any, ...]) -> Any:
        return self.call(*item)


def _identity(fn: Any) -> Any:
    """A key for the trace of a function of jaxmort's own that holds no data. Any other is traced anew."""
    plain = getattr(fn, "__func__", fn)
    own = isinstance(plain, FunctionType) and plain.__module__.startswith("jaxmort.")
    if own and not plain.__closure__ and not plain.__defaults__:
        holder = getattr(fn, "__self__", None)
        leaves, structure = jax.tree.flatten(holder)
        if not leaves:
            return plain.__code__, structure
    return None


@lru_cache(maxsize=128)
def _program(
    fn: Callable[..., Any],
    static: tuple[Any, ...],
    structure: Any,
    kinds: tuple[Any, ...],
    precision: np.dtype,
) -> Program:
    example = jax.tree.unflatten(structure, [np.empty((0, *shape), dtype) for shape, dtype in kinds])
    return Program(lambda item: fn(item, *static), example)


@dataclass(frozen=True)
class _Code:
    digest: str
    jaxpr: Jaxpr = field(compare=False)


@lru_cache(maxsize=64)
def _compiled(code: _Code, mesh: Mesh) -> Callable[..., Any]:
    def on_device(used: jax.Array, constants: list[jax.Array], columns: list[jax.Array]) -> list[jax.Array]:
        of_block = jax.vmap(jaxpr_as_fun(ClosedJaxpr(code.jaxpr, constants)))

        def fill(i: jax.Array, outputs: list[jax.Array]) -> list[jax.Array]:
            results = of_block(*(column[0, i] for column in columns))
            return [
                lax.dynamic_update_index_in_dim(o, r, i, 0) for o, r in zip(outputs, results, strict=True)
            ]

        empty = [jnp.zeros(columns[0].shape[1:3] + v.aval.shape, v.aval.dtype) for v in code.jaxpr.outvars]  # type: ignore[attr-defined]
        return [output[None] for output in lax.fori_loop(0, used, fill, empty)]

    whole, split = PartitionSpec(), PartitionSpec("devices")
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    on_cpu = mesh.devices[0].platform == "cpu"
    options = cpu_options(xla_cpu_copy_insertion_use_region_analysis=True) if on_cpu else None
    return jax.jit(sharded, compiler_options=options)


def _trace(fn: Callable[[Any], Any], item: Any) -> tuple[ClosedJaxpr, Any]:
    # A new function each time, so that one whose globals have changed cannot go stale.
    return jax.make_jaxpr(lambda one: fn(one), return_shape=True)(item)


def _trace_in_other_precision(fn: Callable[[Any], Any], item: Any) -> tuple[ClosedJaxpr, Any]:
    """JAX 0.12 gives a NumPy array the precision of any trace of it that is still held, ours or another's."""
    traced, results = _trace(fn, item)
    if any(isinstance(x, np.ndarray) and x.dtype.kind == "f" and x.dtype != _dtype(x) for x in traced.consts):
        del traced
        jax.clear_caches()
        for cache in (_compiled, _program, *JAXPR_CACHES):
            cache.cache_clear()  # type: ignore[attr-defined]
        gc.collect()
        traced, results = _trace(fn, item)
    if any(isinstance(x, np.ndarray) for x in traced.consts):
        # Hold copies only, or the user's own arrays would stay in this precision.
        traced = ClosedJaxpr(
            traced.jaxpr, [np.array(x) if isinstance(x, np.ndarray) else x for x in traced.consts]
        )
        traced = jax.make_jaxpr(jaxpr_as_fun(traced))(*jax.tree.leaves(item))
        gc.collect()
    return traced, results


def _dtype(column: np.ndarray) -> np.dtype:
    """Floats take the program's precision, whatever they were stored in."""
    return jax.dtypes.canonicalize_dtype(float if column.dtype.kind == "f" else column.dtype)


def _power_of_two(number: int) -> int:
    return 1 << max(int(number).bit_length() - 1, 0)
