"""Whole chains on threads, in batches that can be watched, with BLAS held to one thread each."""

import contextlib
import functools
import itertools
import numbers
import os
import platform
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.chains.chain import Tally, advice
from pymc_polyagamma.core.chains.sampler import Chain, Sampler
from pymc_polyagamma.core.resources import usable_cores

_IMPORTED_BY = os.getpid()
DEFAULT_CHAINS = 4
REFRESH_SECONDS = 0.1
_BATCH_COST = 5e7  # About 50 ms.
_MAX_BATCH_NUMBERS = 4_000_000
_MAX_DEFAULT_CORES = 8


class _OneThread:
    """A context that any number of threads may be in, and that is cheap enough for every draw.

    A limit lasts from its first holder to its last. Its owner is a thread, for the libraries in
    which each thread has a limit of its own, and None for the rest.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: Counter[int | None] = Counter()
        self._to_restore: dict[int | None, list[tuple[LibController, int]]] = {}

    def __enter__(self) -> None:
        with self._lock:
            for owner in (None, threading.get_ident()):
                if not self._holders[owner]:
                    counts = [(x, x.num_threads) for x in _libraries()[owner is not None]]
                    self._to_restore[owner] = [(library, n) for library, n in counts if n and n > 1]
                    for library, _ in self._to_restore[owner]:
                        _set_threads(library, 1)
                self._holders[owner] += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            for owner in (None, threading.get_ident()):
                self._holders[owner] -= 1
                if not self._holders[owner]:
                    for library, count in self._to_restore.pop(owner):
                        _set_threads(library, count)


_ONE_THREAD = _OneThread()


def one_blas_thread(needed: bool = True) -> AbstractContextManager[None]:
    """Return a context in which BLAS has one thread, and after which it is as it was.

    Some libraries keep a limit for each thread, so each thread that calls BLAS must enter it.
    """
    if not needed:
        return contextlib.nullcontext()
    if os.getpid() != _IMPORTED_BY and _is_accelerate():
        warnings.warn(
            "This chain calls Apple's Accelerate library from a forked process, where it can "
            'crash. Pass mp_ctx="spawn" to pm.sample, or call pymc_polyagamma.sample().',
            RuntimeWarning,
            stacklevel=2,
        )
    return _ONE_THREAD


def _is_accelerate() -> bool:
    # It is the one BLAS of Apple silicon that threadpoolctl does not find.
    is_apple_silicon = (platform.system(), platform.machine()) == ("Darwin", "arm64")
    return is_apple_silicon and not any(_libraries().values())


@functools.cache
def _libraries() -> dict[bool, list[LibController]]:
    """Return the BLAS libraries, by whether each thread has a limit of its own."""
    libraries: dict[bool, list[LibController]] = {False: [], True: []}
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        kind = library.internal_api, getattr(library, "threading_layer", None)
        libraries[kind[0] == "mkl" or kind == ("openblas", "openmp")].append(library)
    return libraries


def _set_threads(library: LibController, count: int) -> None:
    # From threadpoolctl 3.8, the public method gives OpenBLAS to the first thread that calls it,
    # and ignores all others from then on.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


class Start(NamedTuple):
    """A chain's first state, its randomness, and the elements of the state to disperse."""

    state: Vector
    rng: np.random.Generator
    jitter: np.ndarray


@dataclass(frozen=True)
class Schedule:
    """How long a chain runs. With `tune=None` it tunes until its tuner is content."""

    draws: int
    tune: int | None
    keep_tuning: bool = False

    def __post_init__(self) -> None:
        check_count("draws", self.draws)
        check_count("tune", self.tune or 0, least=0)

    @property
    def kept_tuning(self) -> int:
        return (self.tune or 0) if self.keep_tuning else 0


class Trace:
    """What one chain has drawn so far. Its first `kept` rows are filled in."""

    def __init__(self, sampler: Sampler, length: int) -> None:
        self.states: Matrix = np.empty((length, sampler.problem.size))
        self.stats: Matrix = np.empty((length, len(sampler.stat_names)))
        self.kept = 0
        self.tuned = 0
        self.advice: str | None = None
        self.steps: list[Tally] = []
        self.impossible: Matrix = self.states[:0]

    def record(self, chain: Chain, count: int) -> None:
        rows = slice(self.kept, self.kept + count)
        chain.run(self.states[rows], self.stats[rows])
        self.kept += count
        self.impossible, self.steps = chain.impossible_states(), chain.steps_taken()

    def extend(self, piece: "Trace") -> None:
        rows = slice(self.kept, self.kept + piece.kept)
        self.states[rows], self.stats[rows] = piece.states, piece.stats
        self.tuned += piece.tuned
        self.advice, self.impossible, self.steps = piece.advice, piece.impossible, piece.steps
        self.kept += piece.kept


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")


def default_cores() -> int:
    return min(usable_cores(), _MAX_DEFAULT_CORES)


def on_threads(function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """Do as `map` does, on all the cores."""
    with ThreadPoolExecutor(default_cores()) as pool, one_blas_thread():
        return list((pool.map if len(arguments[0]) > 1 else map)(function, *arguments))


def batch_length(sampler: Sampler, cost: float = _BATCH_COST) -> int:
    """Return how many draws take about `cost` nanoseconds, and little memory."""
    return max(1, int(min(cost / sampler.cost, _MAX_BATCH_NUMBERS / sampler.problem.size)))


def tune_chain(chain: Chain, sampler: Sampler, schedule: Schedule, trace: Trace) -> Iterator[None]:
    """Tune a chain, pausing after each batch."""
    batch = batch_length(sampler)
    while left := chain.tuning_left if schedule.tune is None else schedule.tune - trace.tuned:
        count = min(left, batch)
        (trace if schedule.keep_tuning else Trace(sampler, count)).record(chain, count)
        trace.tuned += count
        yield
    chain.stop_tuning()


def fill_trace(chain: Chain, sampler: Sampler, trace: Trace) -> Iterator[None]:
    """Draw until the trace is full, pausing after each batch."""
    batch = batch_length(sampler)
    while left := len(trace.states) - trace.kept:
        trace.record(chain, min(left, batch))
        yield
    trace.advice = advice(chain)


def run_on_threads(
    sampler: Sampler,
    starts: Sequence[Start],
    schedule: Schedule,
    traces: Sequence[Trace],
    refresh: Callable[[], None],
    cores: int,
    stop: threading.Event | None = None,
) -> None:
    """Fill the traces. A failure or Ctrl-C sets `stop`, and each chain ends with its batch."""
    stopped = stop or threading.Event()
    threads = max(1, cores // len(starts))

    def work(start: Start, trace: Trace) -> None:
        with one_blas_thread(), contextlib.closing(sampler.chain(*start, threads)) as chain:
            tuning = tune_chain(chain, sampler, schedule, trace)
            for _ in itertools.chain(tuning, fill_trace(chain, sampler, trace)):
                if stopped.is_set():
                    return

    pool = ThreadPoolExecutor(min(cores, len(starts)), thread_name_prefix="polyagamma-chain")
    try:
        running = {pool.submit(work, *job) for job in zip(starts, traces, strict=True)}
        while running:
            done, running = wait(running, REFRESH_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            refresh()
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)
