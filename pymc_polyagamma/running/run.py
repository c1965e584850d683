"""One run of several chains, wherever they are run: its clock, its messages and its early end."""

import contextlib
import logging
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from rich.progress import Progress, TextColumn, TimeElapsedColumn

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.core.resources import require_memory
from pymc_polyagamma.errors import NotConjugateError, as_refusal
from pymc_polyagamma.running.threads import Schedule, Start, Trace, one_blas_thread

# Under PyMC's logger, so that its handler and the level that the user gave it apply.
log = logging.getLogger("pymc.polyagamma")

Runner = Callable[[Sampler, Sequence[Start], Schedule, Sequence[Trace], Callable[[], None]], None]


@contextlib.contextmanager
def quietly(quiet: bool) -> Iterator[None]:
    """Silence our messages and PyMC's for a while, if `quiet`."""
    levels = {each: each.level for each in (log, logging.getLogger("pymc")) if quiet}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextlib.contextmanager
def _interrupting_after(refresh: Callable[[], None]) -> Iterator[Callable[[], None]]:
    """Hold a first Ctrl-C back until the next refresh. A second one is raised at once.

    Raised just anywhere, it can be lost in a finaliser, or leave a chain's future locked for good.
    """
    is_pressed = False

    def hold_back(*_: object) -> None:
        nonlocal is_pressed
        is_pressed = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def refresh_or_interrupt() -> None:
        refresh()
        if is_pressed:
            raise KeyboardInterrupt

    # Only the main thread may set a handler, and a program's own is left alone.
    with contextlib.ExitStack() as stack:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            with contextlib.suppress(ValueError):
                usual = signal.signal(signal.SIGINT, hold_back)
                stack.callback(signal.signal, signal.SIGINT, usual)
        yield refresh_or_interrupt
    refresh_or_interrupt()


class WorkersLostError(RuntimeError):
    """The cluster or executor is gone, and will not come back."""


@dataclass(frozen=True)
class Run:
    """Each chain's `states` and `stats`: `warmup` rows from tuning, and then `draws` more."""

    traces: Sequence[Trace]
    states: list[Matrix]
    stats: list[dict[str, Vector]]
    warmup: int
    draws: int
    seconds: float

    @property
    def tuned(self) -> int:
        return max(trace.tuned for trace in self.traces)


def run_chains(
    runner: Runner, sampler: Sampler, starts: Sequence[Start], schedule: Schedule, progressbar: bool
) -> Run:
    """Prepare the sampler and run its chains. An interrupted run returns what it has, if any."""
    warmup = schedule.kept_tuning
    count = len(starts) * (warmup + schedule.draws)
    require_memory(8 * count * sampler.problem.size, f"Holding {count:,} draws")
    traces = [Trace(sampler, warmup + schedule.draws) for _ in starts]
    interruption = None
    bars = progress_bars(traces, schedule, sampler.tuning_draws, progressbar)
    with one_blas_thread(), bars as refresh:
        began = time.perf_counter()
        try:
            sampler.prepare(starts[0].state)
            with _interrupting_after(refresh) as check:
                runner(sampler, starts, schedule, traces, check)
        except (KeyboardInterrupt, WorkersLostError) as error:
            if all(trace.kept <= warmup for trace in traces):
                raise
            interruption = str(error) or "Sampling was interrupted."
        except Exception as error:
            if isinstance(error, NotConjugateError) or any(x.kept > warmup for x in traces):
                raise
            raise as_refusal(error) from error
        seconds = time.perf_counter() - began

    length = _most_fruitful_length(traces, warmup)
    traces = [trace for trace in traces if trace.kept >= length]
    states = [trace.states[:length] for trace in traces]
    stats = [dict(zip(sampler.stat_names, x.stats[:length].T, strict=True)) for x in traces]
    run = Run(traces, states, stats, warmup, length - warmup, seconds)
    _report(run, interruption)
    return run


def _most_fruitful_length(traces: Sequence[Trace], warmup: int) -> int:
    """Chains must be equally long, so drop the short ones and cut the rest to keep most draws."""
    lengths = sorted(trace.kept for trace in traces)
    return max(lengths, key=lambda n: (n - warmup) * sum(other >= n for other in lengths))


def _report(run: Run, interruption: str | None) -> None:
    chains = len(run.traces)
    size = f"{chains} chain{'s' if chains > 1 else ''} of {run.draws:_} draws"
    if interruption:
        log.warning("%s Returning the %s made so far.", interruption, size)
    else:
        log.info("Sampling %s, after %d to tune, took %.2f seconds.", size, run.tuned, run.seconds)
    for number, trace in enumerate(run.traces):
        if trace.advice:
            log.warning("Chain %d: %s", number, trace.advice)


@contextlib.contextmanager
def progress_bars(
    traces: Sequence[Trace], schedule: Schedule, usual_tuning: int, show: bool
) -> Iterator[Callable[[], None]]:
    """Show a bar for each chain, and yield the function that brings them up to date."""
    if not show:
        yield lambda: None
        return
    counts = TextColumn("{task.fields[drawn]} draws after {task.fields[tuned]} tuning draws")
    progress = Progress(*Progress.get_default_columns(), counts, TimeElapsedColumn())
    bars = [progress.add_task(f"Chain {k}", drawn=0, tuned=0) for k in range(len(traces))]

    def refresh() -> None:
        for bar, trace in zip(bars, traces, strict=True):
            drawn, tuned = max(0, trace.kept - schedule.kept_tuning), trace.tuned
            total = schedule.draws + (tuned if drawn else max(tuned, schedule.tune or usual_tuning))
            progress.update(bar, completed=tuned + drawn, total=total, drawn=drawn, tuned=tuned)

    with progress:
        try:
            yield refresh
        finally:
            refresh()
