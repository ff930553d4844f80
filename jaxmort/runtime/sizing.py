"""How a job's rows are laid out on its devices.

On a CPU a function has three executables at most. With little work and data it runs row by row on one
device, unoptimised, which compiles several times sooner. Somewhat more, or a few heavy rows, is optimised and
shared among the cores. A large job gets blocks that stay in the cache. A GPU's blocks are powers of 8 that
fit the job and the free memory.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding
from jaxtyping import Int

from jaxmort.runtime import compiler, jaxprs
from jaxmort.runtime.grids import Tile
from jaxmort.runtime.memory import free_memory

# Batched, these can hang on several CPU devices; one row at a time, they do not.
_LAPACK = {"svd", "eig", "eigh", "qr", "geqrf", "lu", "cholesky", "triangular_solve", "schur", "hessenberg"}
_FEW_ROWS, _MANY_ROWS = 16, 1024
_LITTLE_DATA = 2**20
"""Bytes. A solver's steps cannot be counted ahead, and on more data than this they add up."""
_LARGEST_GPU_BLOCK = 2**18
_SCRATCH = 16
"""A bound on the arrays of the largest size that a kernel holds at once."""

Shares = Int[np.ndarray, " device"]


class Outline(NamedTuple):
    """What sizing needs to know of one row's computation.

    `lanes` is the block of a function that takes blocks, and its `work` is that of a whole one.
    """

    results: Any
    row_bytes: int
    largest: int
    work: float
    uses_lapack: bool
    lanes: int | None

    @classmethod
    def of(cls, traced: ClosedJaxpr, results: Any, row: Any, lanes: int | None) -> "Outline":
        """From the trace of one row, or of a block of `lanes`."""
        results = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[bool(lanes) :], x.dtype), results)
        row_bytes = max(sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((row, results))), 1)
        largest, work = (
            -(-jaxprs.largest_array(traced.jaxpr) // (lanes or 1)),
            jaxprs.repetition(traced.jaxpr),
        )
        return cls(results, row_bytes, largest, work, bool(jaxprs.primitives(traced.jaxpr) & _LAPACK), lanes)


class Layout(NamedTuple):
    """One call gives each device up to `blocks` blocks of `block` rows. Empty blocks are not computed."""

    devices: Any
    block: int
    blocks: int
    options: dict[str, Any]
    tile: Tile | None = None

    @property
    def period(self) -> int:
        """The rows of a call must start and end at multiples of this, to keep the grid of its `tile`."""
        return 1 if self.tile is None else self.tile.period

    def tiled(self, tile: Tile | None) -> "Layout":
        """With tiles for blocks, and room to widen a chunk to whole periods."""
        if tile is None:
            return self
        block, rows = (
            math.prod(tile.shape),
            self.capacity + 2 * tile.period * bool(self.capacity % tile.period),
        )
        return self._replace(block=block, blocks=-(-rows // (len(self.devices) * block)), tile=tile)

    @property
    def capacity(self) -> int:
        """The rows of one call."""
        return len(self.devices) * self.blocks * self.block

    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("devices",))

    def sharding(self, spec: PartitionSpec) -> Sharding:
        """One device needs no mesh, which would add to its compilation."""
        return (
            NamedSharding(self.mesh(), spec)
            if len(self.devices) > 1
            else SingleDeviceSharding(self.devices[0])
        )

    def shares(self, count: int) -> Shares:
        """How many of `count` rows each device takes."""
        ends = -(-count // self.period * np.arange(len(self.devices) + 1) // len(self.devices))
        return np.diff(ends * self.period).astype(np.int32)

    def computed(self, count: int) -> int:
        """The rows that are computed for a job of `count`, padding included."""
        calls, rest = divmod(count, self.capacity)
        return calls * self.capacity + int(np.sum(-(-self.shares(rest) // self.block))) * self.block

    def padded(self, column: np.ndarray, shares: Shares) -> np.ndarray:
        """In the shape (block number, row of the block). A device's last row fills its last block."""
        if len(column) < self.capacity:
            whole = np.zeros((len(shares), self.blocks * self.block, *column.shape[1:]), column.dtype)
            for own, share, end in zip(whole, shares.tolist(), np.cumsum(shares), strict=True):
                own[:share], own[share : share + -share % self.block] = (
                    column[end - share : end],
                    column[end - 1],
                )
            return whole.reshape(len(shares) * self.blocks, self.block, *column.shape[1:])
        return column.reshape(len(shares) * self.blocks, self.block, *column.shape[1:])

    def unpadded(self, output: jax.Array, shares: Shares) -> np.ndarray:
        """The rows of a result that are not padding."""
        shape = (self.blocks * self.block, *output.shape[2:])
        shards = [np.asarray(shard.data).reshape(shape) for shard in output.addressable_shards]
        return np.concatenate([rows[:share] for rows, share in zip(shards, shares.tolist(), strict=True)])

    def halved(self) -> "Layout":
        """With half the rows at once, for a device that ran out of memory."""
        if self.block == self.blocks == 1:
            raise MemoryError(f"One row of this job does not fit in the memory of {self.devices[0]}.")
        if self.block > 1:
            return self._replace(block=self.block // 2, tile=None)
        return self._replace(blocks=self.blocks // 2)


def layout(
    outline: Outline,
    plan: str,
    devices: Sequence[Any],
    count: int,
    at_once: int,
    chunk_bytes: int,
    options: dict[str, Any] | None,
) -> Layout:
    """For a job of `count` rows, which come `at_once` at a time. Any `options` serve at every size."""
    if plan == "gpu":
        if outline.uses_lapack and devices[0].platform == "cpu":
            devices = devices[:1]
        row_bytes = 8 * _SCRATCH * outline.largest + 4 * outline.row_bytes
        fitting = min(2**26 // outline.largest, min(map(free_memory, devices)) // 2 // row_bytes)
        block = min(step(at_once, len(devices)), _power_of_two(fitting))
        return Layout(tuple(devices[: 1 if at_once <= block else None]), block, 1, {})
    block, rows = outline.lanes or 1, chunk_size(outline, plan, len(devices), chunk_bytes)
    work = -(-count // block) * outline.work if count <= _MANY_ROWS else np.inf
    if options is None and work < compiler.LITTLE_WORK and count * outline.row_bytes <= _LITTLE_DATA:
        rows = min(_power_of_two(2**18 // outline.row_bytes), 2**8)
        return Layout(tuple(devices[:1]), block, max(rows // block, 1), compiler.CHEAP)
    if not outline.lanes and (count <= _FEW_ROWS or work < 4 * compiler.LITTLE_WORK):
        rows, options = min(rows, _FEW_ROWS), compiler.QUICK
    elif not (outline.lanes or outline.uses_lapack):
        block = int(np.clip(_power_of_two(2**15 // outline.largest), 4, 1024))
    return Layout(tuple(devices), block, -(-rows // (len(devices) * block)), options or compiler.FAST)


def step(count: int, devices: int) -> int:
    """The largest power of 8 that is at most twice a device's share, so that at most half is padding."""
    return min(8 ** ((max(2 * (count // devices), 1).bit_length() - 1) // 3), _LARGEST_GPU_BLOCK)


def chunk_size(outline: Outline, plan: str, devices: int, chunk_bytes: int) -> int:
    """The rows to hand over at once."""
    rows = _power_of_two(chunk_bytes * devices // outline.row_bytes)
    return min(rows, 2**20 if plan == "gpu" else min(2**15 * max(2, devices), 2**21))


def _power_of_two(number: int) -> int:
    return 1 << max(int(number).bit_length() - 1, 0)
