"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from pymc_polyagamma.running.threads import Schedule, Trace


@contextlib.contextmanager
def progress_bars(
    traces: Sequence[Trace], schedule: Schedule, show: bool
) -> Iterator[Callable[[], None]]:
    """Show a bar for each chain, and yield the function that brings them up to date."""
    if not show:
        yield lambda: None
        return
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn("after {task.fields[tuned]} tuning draws"),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    progress = Progress(*columns, refresh_per_second=5)
    bars = [
        progress.add_task(f"Chain {number}", total=schedule.draws, tuned=0)
        for number in range(len(traces))
    ]

    def refresh() -> None:
        for bar, trace in zip(bars, traces, strict=True):
            drawn = max(0, trace.kept - schedule.kept_tuning)
            progress.update(bar, completed=drawn, tuned=trace.tuned)

    with progress:
        try:
            yield refresh
        finally:
            refresh()
