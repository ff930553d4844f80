import errno
import json
import os

import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.sweeps.folder import Folder


def product(a, b):
    return a * b


def run(out=None, fn=product, seed=1, **options):
    return jm.sweep(
        fn, jm.draws(1050, seed=seed, a=(0, 1), b=(0, 1)), out=out, **{"chunk_size": 100} | options
    )


def stamps(folder):
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.glob("part-*")}


@pytest.fixture
def folder(tmp_path):
    return run(tmp_path / "out")


def test_the_folder_opens_with_pandas_and_holds_a_manifest(folder):
    pd.testing.assert_frame_equal(pd.read_parquet(folder), run(), check_exact=True)
    manifest = json.loads((folder / "_manifest.json").read_text())
    assert (manifest["format_version"], manifest["rows"], manifest["part_size"]) == (1, 1050, 100)


def test_resume_computes_only_missing_and_damaged_parts_whatever_its_chunk_size(folder):
    (folder / "part-000010.parquet").unlink()
    (folder / "part-000003.parquet").write_bytes(b"PAR1")
    (folder / ".half-written.tmp").write_bytes(b"PAR1")
    before = stamps(folder)
    with pytest.warns(jm.Note, match="part-000003.parquet is damaged"):
        run(folder, resume=True, chunk_size=64)
    changed = {name for name, stamp in stamps(folder).items() if before.get(name) != stamp}
    assert changed == {"part-000003.parquet", "part-000010.parquet"}
    assert not list(folder.glob(".*"))
    pd.testing.assert_frame_equal(pd.read_parquet(folder), run(), check_exact=True)


def test_a_full_disk_leaves_whole_parts_and_can_be_resumed(tmp_path, monkeypatch):
    room = iter(range(5))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="make room.*resume=True"):
        patch.setattr(os, "fsync", fsync)
        run(tmp_path)
    assert len(pd.read_parquet(tmp_path)) == 400
    assert not (tmp_path / "_SUCCESS").exists()
    pd.testing.assert_frame_equal(pd.read_parquet(run(tmp_path, resume=True)), run(), check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "already holds a sweep"),
        ({"resume": True, "seed": 2}, "other scenarios"),
        ({"resume": True, "fn": lambda a, b: a * b * 2}, "another function"),
        ({"resume": True, "precision": "float32"}, "another precision"),
    ],
)
def test_nothing_is_overwritten_unasked(folder, options, message):
    before = stamps(folder)
    with pytest.raises(jm.InputError, match=message):
        run(folder, **options)
    assert stamps(folder) == before


def test_a_second_run_is_refused_while_the_first_writes(folder):
    with Folder(folder, None).locked(), pytest.raises(jm.InputError, match="Another run"):
        run(folder, resume=True)


def test_overwrite_replaces_the_parts_and_nothing_else(folder):
    (folder / "_notes.txt").write_text("mine")
    run(folder, overwrite=True, seed=2, chunk_size=600)
    pd.testing.assert_frame_equal(pd.read_parquet(folder), run(seed=2))
    assert (folder / "_notes.txt").read_text() == "mine"


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(jm.InputError, match="other files"):
        run(tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_after_an_update_the_stored_rows_decide_whether_the_function_is_the_same(folder):
    path = folder / "_manifest.json"
    manifest = json.loads(path.read_text())
    manifest["written_by"]["jax"], manifest["fingerprint"]["function"] = "0.1", "traced differently"
    path.write_text(json.dumps(manifest))
    (folder / "part-000004.parquet").unlink()
    with pytest.raises(jm.InputError, match="another function"):
        run(folder, resume=True, fn=lambda a, b: a + b)
    pd.testing.assert_frame_equal(pd.read_parquet(run(folder, resume=True)), run())


def test_a_folder_from_a_release_with_fewer_statuses_resumes(tmp_path):
    def fn(a, b):
        return {"value": a * b, "status": 2 * (a > 0.9)}

    folder = run(tmp_path / "out", fn)
    for part in folder.glob("part-*"):
        rows = pd.read_parquet(part)
        rows.assign(status=rows["status"].cat.remove_unused_categories()).to_parquet(part)
    manifest = json.loads((path := folder / "_manifest.json").read_text())
    manifest["written_by"]["source"], manifest["fingerprint"]["function"] = "older", "traced differently"
    path.write_text(json.dumps(manifest))
    (folder / "part-000004.parquet").unlink()
    found = pd.read_parquet(run(folder, fn, resume=True))
    pd.testing.assert_frame_equal(found.astype({"status": str}), run(fn=fn).astype({"status": str}))
    assert set(found["status"]) == {"ok", "no_data"}


def test_a_folder_begun_before_a_result_gained_a_column_is_finished_without_it(tmp_path):
    folder = run(tmp_path / "out", lambda a, b: {"value": a * b})
    whole, manifest = pd.read_parquet(folder), json.loads((path := folder / "_manifest.json").read_text())
    manifest["written_by"]["source"] = "older"
    path.write_text(json.dumps(manifest))
    (folder / "part-000004.parquet").unlink()
    with pytest.raises(jm.InputError, match="other columns"):
        run(folder, lambda a, b: {"value": a * b, "mine": a}, resume=True)
    with pytest.warns(jm.Note, match="begun without turns_at_most"):
        run(folder, lambda a, b: {"value": a * b, "turns_at_most": a}, resume=True)
    pd.testing.assert_frame_equal(pd.read_parquet(folder), whole)


@pytest.mark.parametrize(
    ("text", "message"), [('{"format_version": 99}', "Update jaxmort"), ("{", "damaged")]
)
def test_a_manifest_that_cannot_be_used_is_explained(folder, text, message):
    (folder / "_manifest.json").write_text(text)
    with pytest.raises(jm.InputError, match=message):
        run(folder, resume=True)


def test_reductions_of_a_resumed_folder_cover_all_its_rows(folder):
    (folder / "part-000004.parquet").unlink()
    assert run(folder, resume=True, reduce=jm.Maximum("value")).index[0] == run()["value"].idxmax()
