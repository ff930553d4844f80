"""A progress bar, for a terminal or a notebook only."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(total: int, what: str, *, show: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar. By default it shows if standard error is a terminal."""
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules if show is None else show):
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    columns = (*Progress.get_default_columns(), TextColumn("{task.completed:,} of {task.total:,}"))
    with Progress(
        *columns, console=Console(stderr=True), transient=show is None, redirect_stdout=False
    ) as bar:
        task = bar.add_task(what, total=total)
        yield lambda count: bar.advance(task, count)
