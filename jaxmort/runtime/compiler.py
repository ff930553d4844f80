"""From a function to an executable: found in memory, found in the cache, or compiled on a thread."""

import contextlib
import functools
import hashlib
import re
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
from jax.experimental import serialize_executable
from jax.extend.core import get_opaque_trace_state

from jaxmort.runtime import keys
from jaxmort.runtime.cache import Entry, cache_folder
from jaxmort.runtime.jaxprs import repetition
from jaxmort.runtime.plan import asked_plan, following, plan_for

Result = TypeVar("Result")

LITTLE_WORK = 2**17
"""Below this `repetition`, optimising takes as long as ten unoptimised runs or more."""
# XLA's older emitters compile in half the time.
QUICK = {
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
CHEAP = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}
FAST = {"xla_cpu_copy_insertion_use_region_analysis": True, "xla_cpu_prefer_vector_width": 512}
LONG = {"xla_backend_optimization_level": 3}  # XLA's default, whatever XLA_FLAGS says.

_MOST_HELD = 256
_held: OrderedDict[Hashable, Any] = OrderedDict()
_holding = threading.Lock()
with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


class Executable(NamedTuple):
    """`call` takes and gives flat lists of arrays. `results` arranges the shapes of those that it gives."""

    call: Any
    results: Any


class Lowered(NamedTuple):
    """A program that is ready to compile, with the options for a CPU's compiler."""

    program: jax.stages.Lowered
    options: dict[str, Any]
    results: Any = None


def is_tracing() -> bool:
    """Whether the caller is under `jit`, `vmap` or `grad`."""
    return bool(get_opaque_trace_state() != _NO_TRACE)


def compiled(fn: Callable[..., Result], *, long: bool = False) -> Callable[..., Result]:
    """`equinox.filter_jit`, whose executables are kept between processes. Arguments go by position.

    `long` marks one whose loops take far more steps than can be seen, and which is always optimised.
    """
    within_a_trace, config = eqx.filter_jit(fn), cast(Any, jax.config)

    @functools.wraps(fn)
    def call(*arguments: Any) -> Result:
        is_placed = config.jax_default_device is not None or not jax.sharding.get_abstract_mesh().empty
        if is_tracing() or config.jax_disable_jit or is_placed:
            with following(asked_plan()):
                return within_a_trace(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [x for x in leaves if eqx.is_array(x)]
        placed = {device for x in arrays if getattr(x, "committed", False) for device in x.devices()}
        devices = sorted(placed, key=lambda device: device.id) or jax.local_devices()[:1]
        outline, results = tuple(_outlined(x) if eqx.is_array(x) else x for x in leaves), []

        def flat(*arrays: Any) -> list[Any]:
            given = iter(arrays)
            result = fn(
                *jax.tree.unflatten(structure, [next(given) if eqx.is_array(x) else x for x in leaves])
            )
            results.append(jax.tree.map(lambda _: 0, result))
            return jax.tree.leaves(result)

        def lower() -> Lowered:
            traced = jitted(flat).trace(*arrays)
            options = LONG if long else CHEAP if repetition(traced.jaxpr.jaxpr) < LITTLE_WORK else {}
            return Lowered(traced.lower(), options, results[-1])

        with following(plan_for(devices[0])):
            key = keys.described((fn, jax.tree.unflatten(structure, outline)))
            found = executable(key or (fn, structure, outline, *map(type, leaves)), devices, lower).result()
        return jax.tree.unflatten(jax.tree.structure(found.results), found.call(*arrays))

    return call


def jitted(fn: Callable[..., Any]) -> Any:
    """`jax.jit` under a name that JAX's own persistent cache cannot know, unless ours is off.

    An executable that comes from there can be stored again, but then lacks its machine code.
    """

    def program(*arguments: Any) -> Any:
        return fn(*arguments)

    program.__name__ = "jaxmort" + ("" if cache_folder() is None else f"_{uuid.uuid4().hex}")
    return jax.jit(program)


def executable(key: Hashable, devices: Sequence[Any], lower: Callable[[], Lowered]) -> "Pending":
    """It is loaded or compiled on a thread of its own, so that the caller can trace another meanwhile.

    Args:
        key: text that says all that `lower` depends on, if that can be had. Any other key serves this process
            alone, and the cache is then searched by the lowered program.
    """
    context = f"{following.value}{keys.settings()}"

    def start(load: bool) -> Future[Executable | None]:
        lowered = None if isinstance(key, str) else lower()
        text = str(key) if lowered is None else _program_key(lowered)
        entry = Entry(text and f"{text}{context}{keys.surroundings(devices)}")
        thread = ThreadPoolExecutor(1, "jaxmort-compiler")
        try:
            if load and (stored := entry.read()):
                return thread.submit(_load, stored, devices, lowered)
            return thread.submit(_compile, lowered or lower(), devices, entry, with_results=lowered is None)
        finally:
            thread.shutdown(wait=False)

    return Pending((key, context, *devices), start)


class Pending:
    """An executable that is on its way. Wait for it under the settings with which it was asked for."""

    def __init__(self, name: Hashable, start: Callable[[bool], Future[Executable | None]]) -> None:
        self._name, self._start = name, start
        self._future = held(name, lambda: start(True))

    def done(self) -> bool:
        return self._future.done()

    def result(self) -> Executable:
        while self._future.exception() is None and self._future.result() is None:
            _held.pop(self._name, None)  # The runtime would not load the entry, which is replaced.
            self._future = held(self._name, lambda: self._start(False))
        if self._future.exception() is not None:
            _held.pop(self._name, None)  # It may have lacked memory, and go well another time.
        return self._future.result()


def held(key: Hashable, make: Callable[[], Any]) -> Any:
    """`make()`, or what it gave before under this key, if that was among the latest."""
    with _holding:
        value = _held.pop(key, None)
        if value is not None:
            _held[key] = value
            return value
    value = make()
    with _holding:
        _held[key] = value
        if len(_held) > _MOST_HELD:
            _held.popitem(last=False)
    return value


def forget() -> None:
    """Let go of all that this process holds."""
    with _holding:
        _held.clear()


def _load(stored: tuple[Any, Any], devices: Sequence[Any], lowered: Lowered | None) -> Executable | None:
    (payload, inputs, outputs), results = stored
    with contextlib.suppress(Exception):
        if b"lapack_" in payload:
            _load_lapack()
        call = serialize_executable.deserialize_and_load(payload, inputs, outputs, devices[0].client, devices)
        return Executable(call, results if lowered is None else lowered.results)
    return None


def _compile(lowered: Lowered, devices: Sequence[Any], entry: Entry, *, with_results: bool) -> Executable:
    options = dict(lowered.options) if devices[0].platform == "cpu" else {}
    while True:
        try:
            call = lowered.program.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:  # XLA's options come and go between its versions.
            if not (unknown := [name for name in options if name in str(error)]):
                raise
            del options[unknown[0]]
    with contextlib.suppress(Exception):  # Not every program can be stored.
        entry.write((serialize_executable.serialize(call), lowered.results if with_results else None))
    return Executable(call, lowered.results)


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Until then, such a call crashes."""
    jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((1, 1), "f")).lower(
        lowering_platforms=("cpu",)
    )


def _program_key(lowered: Lowered) -> str | None:
    """None for a program that calls back into this process."""
    text = re.sub(r"jaxmort_[0-9a-f]{32}", "", lowered.program.as_text())
    shapes = jax.tree.leaves(lowered.program.in_avals)  # The text leaves out arguments that are not used.
    return (
        None
        if "callback" in text
        else f"{hashlib.sha256(text.encode()).hexdigest()}{shapes, lowered.options}"
    )


def _outlined(array: Any) -> jax.ShapeDtypeStruct:
    kind, sharding = jax.typeof(array), array.sharding if getattr(array, "committed", False) else None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)
