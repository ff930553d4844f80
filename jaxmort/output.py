"""Writing files so that a crash leaves the old one or the whole new one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from jaxmort.messages import InputError

if TYPE_CHECKING:
    import pandas as pd

TEMPORARY = ".*.tmp"
TABLE_SUFFIXES = (".csv", ".parquet")


@contextlib.contextmanager
def atomically(path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
    """A binary file that takes the name `path` only once it is whole and, if `durable`, on the disk."""
    temporary = path.with_name(TEMPORARY.replace("*", uuid.uuid4().hex + path.suffix))
    try:
        with temporary.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def checked_file(path: str | os.PathLike[str], suffixes: tuple[str, ...] = ()) -> Path:
    """`path`, or an error if a file that ends in one of any `suffixes` could not be written there."""
    if (path := Path(path).expanduser()).is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: name a file that ends in {', '.join(suffixes[:-1])} or {suffixes[-1]}.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist.")
    return path


def write_table(frame: "pd.DataFrame", path: Path) -> None:
    """Write CSV or Parquet, by the suffix."""
    with atomically(checked_file(path, TABLE_SUFFIXES)) as file:
        if path.suffix.lower() == ".csv":
            write_csv(frame, file)
        else:
            frame.to_parquet(file, index=False)


def write_csv(frame: "pd.DataFrame", file: BinaryIO) -> None:
    """UTF-8 CSV at full precision. Text that a spreadsheet would run as a formula gets a leading `'`."""
    import pandas as pd  # Late, since the cache of programs writes files for those who use arrays alone.
    import pyarrow as pa
    import pyarrow.csv

    texts = {
        name: column.astype("str").where(column.notna()).str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True)
        for name, column in frame.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    quoted = any(column.drop_duplicates().str.contains(r'[",\r\n]').any() for column in texts.values())
    file.write(frame.head(0).to_csv(index=False, lineterminator="\n").encode())
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="needed" if quoted else "none")
    pyarrow.csv.write_csv(pa.Table.from_pandas(frame.assign(**texts), preserve_index=False), file, options)
