"""A sweep's folder: Parquet parts under a manifest, which a crash cannot leave half-written."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import jaxmort
from jaxmort._source import source_digest
from jaxmort.messages import InputError, listing, note
from jaxmort.output import TEMPORARY, atomically
from jaxmort.sweeps.job import Job

FORMAT_VERSION = 1
# Readers of Parquet folders pass over names that start with `_` or `.`.
MANIFEST, LOCK, COMPLETE = "_manifest.json", "_lock", "_SUCCESS"
PARTS = "part-*.parquet"
MOST_PARTS = 1_000_000
GAINED = ("turns", "turns_at_most", "count_proved", "rigorous")
"""The fields that results have gained since the first release."""
_WHAT_DIFFERS = {
    "scenarios": "other scenarios",
    "columns": "other columns",
    "precision": "another precision",
    "function": "another function, or other data in it",
}


class Folder:
    """Part i holds the scenarios from i times the manifest's `part_size` on."""

    def __init__(self, path: Path, job: Job) -> None:
        self.path, self.job = path, job

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The operating system lets go of the lock when this process dies."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. A sweep's output is a folder: choose another name.")
        self.path.mkdir(parents=True, exist_ok=True)
        if not (self.path / MANIFEST).exists():
            found = {entry.name for entry in self.path.iterdir() if not entry.match(TEMPORARY)} - {LOCK}
            if found:
                raise InputError(
                    f"{self.path} holds other files ({listing(sorted(found), 3)}). Choose an empty folder."
                )
        lock = filelock.FileLock(self.path / LOCK)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing to {self.path}. Wait for it, or choose another folder."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def keep_its_columns(self) -> None:
        """Leave out the columns that results have gained since another jaxmort began the folder."""
        # `prepare` reports a manifest that is damaged.
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads((self.path / MANIFEST).read_bytes())
            names, ours = stored["fingerprint"]["columns"], self.job.dtypes
            if stored["written_by"]["source"] != source_digest() and set(names) < set(ours):
                gained = [name for name in ours if name not in names]
                if all(name.endswith(GAINED) for name in gained):
                    note(f"{self.path} was begun without {listing(gained)}, and is finished without them.")
                    self.job.dtypes = {name: dtype for name, dtype in ours.items() if name in names}

    def prepare(self, part_size: int, *, resume: bool, overwrite: bool) -> tuple[int, list[int]]:
        """Start the job or take it up again. Returns the size of a part, and the parts still to compute."""
        exists = (self.path / MANIFEST).exists()
        if exists and not resume and not overwrite:
            raise InputError(
                f"{self.path} already holds a sweep. Give resume=True to finish it, "
                "overwrite=True to replace it, or another folder."
            )
        if exists and resume:
            part_size = self._check_same_job()
        count = -(-self.job.scenarios.size // part_size)
        if count > MOST_PARTS:
            raise InputError(
                f"That would write {count:,} files. Give a larger chunk_size=, or keep only reductions."
            )
        if not (exists and resume):
            # The old manifest goes last, so that a crash never leaves old parts under a new one.
            for entry in [self.path / COMPLETE, *self.path.glob(PARTS)]:
                entry.unlink(missing_ok=True)
            with atomically(self.path / MANIFEST) as file:
                file.write(json.dumps(self._manifest(part_size), indent=2).encode())
        for entry in self.path.glob(TEMPORARY):
            entry.unlink(missing_ok=True)
        missing = [number for number in range(count) if not self._is_whole(number, part_size)]
        if missing:
            (self.path / COMPLETE).unlink(missing_ok=True)
        return part_size, missing

    def write(self, number: int, rows: pd.DataFrame) -> None:
        """Store one part."""
        table = pa.Table.from_pandas(rows, preserve_index=False, nthreads=1)
        labels = [field.name for field in table.schema if pa.types.is_dictionary(field.type)]
        with atomically(self._part(number)) as file:
            # Computed floats hardly compress, and trying would take longer than computing them.
            pq.write_table(table, file, compression="none", use_dictionary=labels, write_statistics=False)

    def read(self, number: int, part_size: int) -> pd.DataFrame:
        """One part, indexed by scenario number. An earlier release's may know fewer statuses."""
        rows = pq.ParquetFile(self._part(number)).read().to_pandas().astype(self.job.labels)
        return rows.set_axis(rows.index + number * part_size)

    def check_shared(self) -> None:
        """Raise unless this process sees the folder that process 0 prepared."""
        if not (self.path / MANIFEST).exists():
            raise InputError(f"{self.path} must be on a file system that all the processes share.")

    def mark_complete(self) -> None:
        (self.path / COMPLETE).touch()

    def _part(self, number: int) -> Path:
        return self.path / PARTS.replace("*", f"{number:06d}")

    def _is_whole(self, number: int, part_size: int) -> bool:
        if not self._part(number).exists():
            return False
        with contextlib.suppress(pa.ArrowException, OSError):
            rows = min(part_size, self.job.scenarios.size - number * part_size)
            if pq.read_metadata(self._part(number)).num_rows == rows:
                return True
        note(f"{self._part(number)} is damaged, and is computed again.")
        return False

    def _manifest(self, part_size: int) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "rows": self.job.scenarios.size,
            "part_size": part_size,
            "written_by": {
                "jaxmort": jaxmort.__version__,
                "jax": jax.__version__,
                "source": source_digest(),
                "plan": self.job.program.plan,
            },
            "fingerprint": self.job.fingerprint(),
        }

    def _check_same_job(self) -> int:
        try:
            stored = json.loads((self.path / MANIFEST).read_bytes())
            if (version := stored["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{self.path} has format version {version}. Update jaxmort to resume it.")
            part_size, ours = int(stored["part_size"]), self._manifest(0)
            differing = [
                key for key in _WHAT_DIFFERS if stored["fingerprint"][key] != ours["fingerprint"][key]
            ]
            updated = stored["written_by"] != ours["written_by"]
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise InputError(
                f"{self.path / MANIFEST} is damaged. Choose another folder, or overwrite=True."
            ) from None
        # Another jaxmort, JAX or device traces the same function differently; then its rows decide.
        if differing and not (differing == ["function"] and updated and self._rows_agree(part_size)):
            raise InputError(
                f"{self.path} holds a different job, with {_WHAT_DIFFERS[differing[0]]}. "
                "Repeat that job exactly to resume it, or choose another folder."
            )
        return part_size

    def _rows_agree(self, part_size: int) -> bool:
        """Whether the first and the last stored part come out the same when computed again."""
        stored = sorted(int(path.stem.removeprefix("part-")) for path in self.path.glob(PARTS))
        numbers = [n for n in sorted(set(stored[:1] + stored[-1:])) if self._is_whole(n, part_size)]
        tolerance = 1e-9 if self.job.program.precision == "float64" else 1e-3
        try:
            for start, rows in self.job.chunks(numbers, part_size):
                old = self.read(start // part_size, part_size)
                pd.testing.assert_frame_equal(
                    self.job.frame(rows, start), old, rtol=tolerance, atol=tolerance
                )
        except AssertionError:
            return False
        return True
