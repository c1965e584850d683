"""Chains on an executor.

A chain is a task that tunes it, and then segments that each continue from the last one's snapshot.
A task's result depends on its arguments alone, so running it again gives the same draws.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

import cloudpickle

from pymc_polyagamma.core.chains.chain import advice
from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.running import threads
from pymc_polyagamma.running.cluster import workers
from pymc_polyagamma.running.run import Runner, WorkersLostError
from pymc_polyagamma.running.threads import Schedule, Start, Trace, one_blas_thread

SEGMENT_COST = 1e9  # About a second, which is long beside a task's own cost.
_MAX_MISSES = 200

Task = Callable[[Sampler], tuple[Trace, Any]]


def executor_runner(executor: Any, cores: int) -> Runner:
    """Return the function that runs chains on a Dask client or a `concurrent.futures` executor."""
    if not workers.is_dask_client(executor) and not isinstance(executor, Executor):
        raise TypeError(
            "`executor` must be a distributed.Client or a concurrent.futures.Executor, not "
            f"{type(executor).__name__}."
        )
    return functools.partial(_run_on_executor, executor=executor, cores=cores)


def _run_on_executor(
    sampler: Sampler,
    starts: Sequence[Start],
    schedule: Schedule,
    traces: Sequence[Trace],
    refresh: Callable[[], None],
    executor: Any,
    cores: int,
) -> None:
    kind = workers.DaskWorkers if workers.is_dask_client(executor) else workers.PoolWorkers
    pool = kind(executor, cloudpickle.dumps(sampler))
    segment = threads.batch_length(sampler, SEGMENT_COST)
    running: dict[Future, tuple[Trace, Task, int]] = {}

    def follow(future: Future) -> None:
        trace, task, misses = running.pop(future)
        result = future.result()
        if isinstance(result, workers.Missing):
            if misses == _MAX_MISSES:
                raise WorkersLostError("The workers do not keep the model between tasks.")
            running[pool.submit(task, result)] = trace, task, misses + 1
            return
        piece, snapshot = result
        trace.extend(piece)
        if left := len(trace.states) - trace.kept:
            task = functools.partial(_continue, snapshot, min(left, segment), cores)
            running[pool.submit(task)] = trace, task, 0

    with pool.session():
        try:
            for start, trace in zip(starts, traces, strict=True):
                task = functools.partial(_tune, start, schedule, cores)
                running[pool.submit(task)] = trace, task, 0
            while running:
                wait(running, threads.REFRESH_SECONDS, FIRST_COMPLETED)
                # `wait` never reports a future that was cancelled by an executor's shutdown.
                for future in [future for future in running if future.done()]:
                    follow(future)
                refresh()
                pool.check()
        finally:
            for future in running:
                future.cancel()


def _tune(start: Start, schedule: Schedule, cores: int, sampler: Sampler) -> tuple[Trace, Any]:
    piece = Trace(sampler, schedule.kept_tuning)
    with one_blas_thread():
        rng = copy.deepcopy(start.rng)  # A worker in our process is handed the generator itself.
        chain = sampler.chain(start.state, rng, jitter=start.jitter, threads=cores)
        with contextlib.closing(chain):
            for _ in threads.tune_chain(chain, sampler, schedule, piece):
                pass
            return piece, chain.snapshot()


def _continue(snapshot: Any, count: int, cores: int, sampler: Sampler) -> tuple[Trace, Any]:
    piece = Trace(sampler, count)
    with one_blas_thread(), contextlib.closing(sampler.restore(snapshot, threads=cores)) as chain:
        piece.record(chain, count)
        piece.advice = advice(chain)
        return piece, chain.snapshot()
