"""The cache of programs: when it hits, when it must miss, and what it survives."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial, wraps
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmort as jm
from jaxmort.cli.main import main
from jaxmort.lifetable.table import life_expectancy
from jaxmort.runtime import cache, compiler, keys
from jaxmort.runtime.program import Program, map_items

RATES = np.full((3, 4), 0.5)
TRUTH = (1 - np.exp(-2)) / 0.5
SCRIPT = """
import json, sys
import jax, numpy as np, jaxmort as jm
from functools import partial
from jaxmort.numerics.low_rank import leading_terms
from jaxmort.runtime.program import map_items

events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
exec(sys.argv[1])
value = map_items(jm.life_expectancy, np.full((3, 4), 0.5))[0]
compiled = any("backend_compile" in event for event in events)
scores = map_items(partial(leading_terms, count=2), np.diag([3.0, 2, 1])[None])[0][0]
singular = np.linalg.norm(scores, axis=1)
print(json.dumps({"value": value, "compiled": compiled, "singular": list(singular)}))
"""


@pytest.fixture(autouse=True)
def own_memory(monkeypatch):
    monkeypatch.setattr(compiler, "_held", type(compiler._held)())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMORT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return tmp_path / "cache"


@pytest.fixture
def anew():
    """Run as a new process would, and say whether that traced, and whether it compiled."""
    events = []

    def listen(event, duration, **details):
        events.append(event)

    def run(work=lambda: map_items(life_expectancy, RATES), expected=TRUTH):
        compiler.forget()
        events.clear()
        np.testing.assert_allclose(np.asarray(work()), expected, rtol=1e-6)
        return tuple(any(stage in event for event in events) for stage in ("trace", "backend_compile"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield run
    jax.monitoring.unregister_event_duration_listener(listen)


HIT, MISS, TRACED = (False, False), (True, True), (True, False)


def start(cwd, code=""):
    return subprocess.Popen([sys.executable, "-c", SCRIPT, code], cwd=cwd, stdout=subprocess.PIPE)


def finish(process):
    out = json.loads(process.communicate(timeout=240)[0])
    assert out["singular"] == pytest.approx(
        [3, 2]
    )  # LAPACK's routines are found without lowering the program.
    return out["value"], out["compiled"]


def test_a_second_run_neither_traces_nor_compiles(folder, anew):
    assert [anew(), anew()] == [MISS, HIT]
    on_arrays = partial(jm.life_expectancy, jnp.asarray(RATES))
    assert [anew(on_arrays), anew(on_arrays)] == [MISS, HIT]


def test_a_whole_forecast_comes_from_the_cache(folder, anew, denmark):
    def gaps():
        data = denmark.regroup(ages="abridged")
        return jm.fit(data, "lee-carter").forecast(3, paths=50).life_expectancy()["gap_upper"]

    assert anew(gaps, gaps()) == HIT


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "0.0.1"),
        lambda patch: patch.setattr("jaxlib.__version__", "0.0.1"),
        lambda patch: patch.setattr(keys.metadata, "version", lambda name: "0.0.1"),
        lambda patch: patch.setattr(keys, "_processor", lambda: ["x86_64", "flags : sse2"]),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda patch: patch.setitem(compiler.CHEAP, "xla_backend_optimization_level", 1),
        lambda patch: patch.setenv("JAXMORT_PLAN", "gpu"),
    ],
    ids=["jax", "jaxlib", "libraries", "processor", "flags", "options", "plan"],
)
def test_it_misses_in_other_surroundings(folder, anew, monkeypatch, change):
    anew()
    with monkeypatch.context() as patch:
        change(patch)
        keys._versions.cache_clear()
        assert anew() == MISS
    keys._versions.cache_clear()
    assert anew() == HIT


def test_it_misses_for_another_precision_device_shape_or_option(folder, anew):
    anew()
    with jax.enable_x64(False):
        assert anew() == MISS
    with jax.numpy_dtype_promotion("strict"):
        assert anew() == MISS
    assert anew(lambda: map_items(life_expectancy, RATES[:, :2]), (1 - np.exp(-1)) / 0.5) == MISS
    for widths, expected in (([1, 1, 1, np.inf], 2), ([1, 1, 1, 2], (1 - np.exp(-2.5)) / 0.5)):
        assert (
            anew(partial(map_items, partial(life_expectancy, widths=np.array(widths)), RATES), expected)
            == MISS
        )
    for device in jax.devices()[:2]:
        assert anew(lambda d=device: next(Program(life_expectancy, RATES, 3, device=d).run([RATES]))) == MISS
    assert anew() == HIT


def test_the_processor_is_known_by_its_features():
    if Path("/proc/cpuinfo").exists():
        assert any(line.startswith(("flags", "Features", "isa")) for line in keys._processor())
    assert not [line for line in keys._processor() if "MHz" in line]


def test_values_that_compare_equal_are_told_apart():
    values = [
        1,
        1.0,
        True,
        "1",
        (1,),
        [1],
        np.int64(1),
        np.ones(1),
        np.ones(1, int),
        np.ones((1, 1)),
        0.0,
        -0.0,
    ]
    models = [jm.model("lee-carter"), jm.model("lee-carter", adjust="e0"), jm.model("sex-ratio:lee-carter")]
    texts = [keys.described(value) for value in (*values, *(model.terms for model in models))]
    assert None not in texts and len(set(texts)) == len(texts)


def test_a_users_code_is_traced_and_never_stale(folder, anew):
    factor = 2.0

    @wraps(life_expectancy)  # It even passes for one of jaxmort's own.
    def scaled(rates):
        return factor * life_expectancy(rates)

    class Own(jm.Gompertz):
        pass

    assert [keys.described(x) for x in (scaled, partial(map_items, scaled), Own(0, 0), jm.Law(scaled))] == [
        None
    ] * 4
    assert [anew(partial(map_items, scaled, RATES), 2 * TRUTH) for _ in range(2)] == [MISS, TRACED]
    factor = 3.0
    assert anew(partial(map_items, scaled, RATES), 3 * TRUTH) == MISS


def test_a_patched_kernel_is_neither_read_nor_stored(folder, anew, monkeypatch):
    anew()
    before = cache.entries(folder)
    with monkeypatch.context() as patch:
        patch.setattr("jaxmort.lifetable.table.unless_negative", lambda rates: 2 * rates)
        jax.clear_caches()
        assert anew(expected=1 - np.exp(-4)) == MISS
    jax.clear_caches()
    assert cache.entries(folder) == before
    assert anew() == HIT


def test_a_program_that_calls_back_is_not_stored(folder, anew):
    def calling(x):
        return jax.pure_callback(np.exp, x, x, vmap_method="sequential")

    assert anew(partial(map_items, calling, np.zeros(2)), 1) == MISS
    assert not cache.entries(folder)


@pytest.mark.parametrize("damage", ["truncated", "empty", "flipped", "swapped", "unloadable", "writable"])
def test_a_damaged_entry_is_replaced(folder, anew, damage):
    anew()
    paths = sorted(cache.entries(folder), key=lambda path: path.stat().st_size)
    for path, other in zip(paths, [path.read_bytes() for path in paths[::-1]], strict=True):
        data = path.read_bytes()
        half, entry = len(data) // 2, cache.Entry("")
        entry._path = path
        if damage == "unloadable" and path == paths[-1]:
            entry.write(((b"no executable", None, None), None))
        elif damage == "writable":
            path.chmod(0o666)
        elif damage != "unloadable":
            flipped = data[:half] + bytes([data[half] ^ 1]) + data[half + 1 :]
            path.write_bytes(
                {"truncated": data[:half], "empty": b"", "flipped": flipped, "swapped": other}[damage]
            )
    assert [anew(), anew()] == [MISS, HIT]


def test_it_lives_beside_jaxs_own_cache_and_takes_nothing_from_it(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXMORT_CACHE")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    runs = [finish(start(tmp_path, code)) for code in ("", "jm.clear_cache()", "")]
    assert runs == [(pytest.approx(TRUTH), compiled) for compiled in (True, True, False)]
    assert len(cache.entries(tmp_path / "jaxmort")) == 4


def test_the_least_recently_used_go_first(folder, monkeypatch):
    monkeypatch.setenv("JAXMORT_CACHE_MB", "0.0035")
    for age, key in enumerate("abc"):
        (entry := cache.Entry(key)).write(bytes(1000))
        os.utime(entry._path, (age, age))
    (folder / "thesis.tex").write_bytes(bytes(10**4))
    cache.Entry("a").read()
    cache.Entry("d").write(bytes(1000))
    cache.Entry("huge").write(bytes(10**4))
    assert [key for key in ("a", "b", "c", "d", "huge") if cache.Entry(key).read()] == ["a", "c", "d"]
    assert jm.clear_cache() == 3
    assert [path.name for path in folder.iterdir()] == ["thesis.tex"]
    monkeypatch.setenv("JAXMORT_CACHE_MB", "plenty")
    with pytest.raises(jm.InputError, match="JAXMORT_CACHE_MB"):
        cache.Entry("a")


def test_the_folder_is_listed_seldom_and_stays_within_its_limit(folder, monkeypatch):
    listings, listed = [], cache.entries
    monkeypatch.setattr(cache, "entries", lambda path: listings.append(path) or listed(path))
    monkeypatch.setenv("JAXMORT_CACHE_MB", "0.02")
    for number in range(200):
        cache.Entry(str(number)).write(bytes(100))
        assert number != 50 or len(listings) <= 6
    assert 19_000 < sum(stat.st_size for stat in listed(folder).values()) <= 20_000


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
@pytest.mark.parametrize("fault", ["group", "others", "owner"])
def test_a_folder_that_others_can_write_is_not_used(folder, anew, monkeypatch, fault):
    anew()
    before = cache.entries(folder)
    folder.chmod({"group": 0o770, "others": 0o1707, "owner": 0o700}[fault])
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + (fault == "owner"))
    with pytest.warns(jm.Note, match="Other users can write"):
        assert anew() == MISS
    assert cache.entries(folder) == before


def test_it_can_be_off_or_out_of_reach(folder, anew, monkeypatch):
    folder.write_text("a file")
    assert [anew(), anew()] == [MISS, MISS]
    monkeypatch.setenv("JAXMORT_CACHE", "off")
    assert cache.cache_folder() is None
    assert [anew()[0], anew()[0]] == [True, True]


def test_the_command_shows_and_clears_it(folder, anew, capfd):
    anew()
    assert main(["cache"]) == 0 and f"{folder},2," in capfd.readouterr().out
    assert main(["cache", "--clear"]) == 0 and "Deleted 2 files" in capfd.readouterr().err
    assert anew() == MISS


def test_processes_race_share_and_see_an_edited_checkout(folder, tmp_path):
    shutil.copytree(Path(jm.__file__).parent, tmp_path / "jaxmort")
    file = tmp_path / "jaxmort" / "lifetable" / "recurrence.py"
    original = file.read_text("utf-8")
    edited = original.replace("return interval[1] * mean +", "return 2 * interval[1] * mean +")
    for racer in [start(tmp_path), start(tmp_path)]:
        assert finish(racer)[0] == pytest.approx(TRUTH)
    assert len(cache.entries(folder)) == 4
    assert finish(start(tmp_path)) == (pytest.approx(TRUTH), False)
    # This process runs the old code while the new is on the disk, so it must store nothing for the new.
    edit = f"jm.life_expectancy; open({str(file)!r}, 'w', encoding='utf-8').write({edited!r})"
    assert finish(start(tmp_path, edit)) == (pytest.approx(TRUTH), True)
    assert finish(start(tmp_path)) == (pytest.approx(2 * TRUTH), True)
