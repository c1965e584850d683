"""Rows that stay on Dask workers. A pass sends the coefficients out, and each shard's sums back."""

import asyncio
import pickle
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import betaln

from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.families.logit import Logit
from pymc_polyagamma.core.record import Affine, LikelihoodRows
from pymc_polyagamma.core.rows import interface, passes, pooled
from pymc_polyagamma.core.variates.general import general_workspace
from pymc_polyagamma.running import run, threads
from pymc_polyagamma.running.cluster import partitions, workers
from pymc_polyagamma.running.cluster.dealing import POLL_SECONDS, Deal, Dealer, Hand, finishes

_MOST_TRIES = 60
_ROUND_TRIP_COST = 5e6  # In nanoseconds, like the counted operations.
_thread = threading.local()

Job = Callable[[passes.TiledRows, int], Any]


def dense_layout(design: np.ndarray, successes: np.ndarray, trials: np.ndarray) -> passes.TiledRows:
    """Lay rows out so that the sums of any rows with as many columns can be added to theirs."""
    width = design.shape[1]
    logit = Affine(np.zeros(len(design)), ((np.arange(width), design),))
    rows = LikelihoodRows("y", Logit(), (logit,), (Affine(successes), Affine(trials)))
    return passes.TiledRows(rows, width, all_dense=True)


class Shard:
    """One partition, laid out. It never changes, so one that is made again gives the same sums."""

    def __init__(self, number: int, columns: list[Any], X: Any, y: Any, trials: Any) -> None:
        design, successes, counts = partitions.read_partition(number, columns, X, y, trials)
        self.number, self.rows = number, len(design)
        self.layout = dense_layout(design, successes, counts)
        self.log_choices = -np.sum(np.log1p(counts) + betaln(successes + 1, counts - successes + 1))

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides whether to move the shard or the task.
        return int(self.layout.tilings[0].dense.nbytes + self.layout.offsets.nbytes)


def _describe(shard: Shard) -> tuple[int, float, float, float]:
    return shard.rows, shard.layout.augment_cost, shard.layout.evaluate_cost, shard.log_choices


def _lazy_shards(table: partitions.Table) -> list[Any]:
    from dask import delayed

    columns = delayed(table.columns, traverse=False)
    return [delayed(Shard)(n, columns, *parts) for n, parts in enumerate(table.partitions)]


def _evaluate(shard: Shard, coefficients: np.ndarray) -> np.ndarray:
    rows, unused = shard.layout.bind(0), np.zeros(coefficients.shape[-1])
    return np.apply_along_axis(rows.evaluate, -1, coefficients, VALUE, unused)


def log_likelihoods(table: partitions.Table, coefficients: np.ndarray) -> np.ndarray:
    """Sum the rows, without their binomial coefficients, for each vector along the last axis."""
    from dask import compute, delayed

    given = delayed(np.ascontiguousarray(coefficients))
    return np.sum(compute(*(delayed(_evaluate)(x, given) for x in _lazy_shards(table))), axis=0)


def _bound(shard: Shard) -> interface.Rows:
    """Return this thread's passes over a shard, which are kept for as long as that lives."""
    if not hasattr(_thread, "passes"):
        _thread.workspace = general_workspace()  # Its tables stay in the cache from shard to shard.
        _thread.passes = WeakKeyDictionary()
    if shard not in _thread.passes:
        _thread.passes[shard] = shard.layout.bind(shard.number, workspace=_thread.workspace)
    return _thread.passes[shard]


def _pass_over(hand: Hand, request: pooled.Request | Job) -> dict[int, Any]:
    if not isinstance(request, pooled.Request):
        with threads.one_blas_thread():
            return {shard.number: request(shard.layout, shard.number) for shard in hand.shards}
    return {shard.number: pooled.answer(_bound(shard), request) for shard in hand.shards}


async def _pass_on_worker(
    keys: dict[str, list[str]], request: pooled.Request | Job, dask_worker: Any
) -> Any:
    """Return the sums of this worker's shards by number, or None if it has lost a hand."""
    hands = [dask_worker.data.get(key) for key in keys[dask_worker.address]]
    if None in hands:
        return None
    start = asyncio.get_running_loop().run_in_executor
    parts = await asyncio.gather(
        *(start(dask_worker.executor, _pass_over, h, request) for h in hands)
    )
    return pickle.dumps({number: sums for part in parts for number, sums in part.items()})


class Shards:
    """The shards of one table, as a `RowLayout` whose passes are gathered from the workers."""

    class_effects: Sequence[np.ndarray] = ()
    unswept_effects: Sequence[np.ndarray] = ()
    fixed_counts = is_augmented = True
    family = Logit()

    def __init__(self, client: Any, table: partitions.Table) -> None:
        self._client, self._watch = client, workers.Watch(client)
        self._failure: Exception | None = None
        with self._watch.losses():
            made = client.compute(_lazy_shards(table))
            described = client.map(_describe, made)
            for future in described:  # In order, so that the first bad partition is the one named.
                while not finishes(future):
                    self._watch.check()
            fetched = workers.fetch(client, described)
            while not wait([fetched], POLL_SECONDS).done:
                self._watch.check()
            sizes = np.array(fetched.result())
        self._watch.saw_worker()
        self._filled = np.flatnonzero(sizes[:, 0]).tolist()
        if not self._filled:
            raise ValueError("X has no rows.")
        self.size = int(sizes[:, 0].sum())
        self.log_choices = float(sizes[:, 3].sum())  # The binomial coefficients, for `lp`.
        costs = sizes[self._filled, 1:3]
        self.dealer = Dealer(client, [made[n] for n in self._filled], costs[:, 0], self._watch)
        # These steer the tuner, and so the draws: they must not depend on the number of workers.
        self.augment_cost, self.evaluate_cost = _ROUND_TRIP_COST + costs.sum(axis=0)
        one_row = dense_layout(np.ones((1, len(table.columns))), np.ones(1), np.ones(1))
        self.pattern = self.curvature_pattern = one_row.pattern

    def bind(self, stream: int, share: int = 0, shares: int = 1) -> interface.Rows:
        raise TypeError("Shards are on the workers, and only `gather` reaches them.")

    def gather(self, request: pooled.Request | Job) -> list[Any]:
        """Return every shard's sums, in the order of the partitions."""
        with self._watch.losses():
            for _ in range(_MOST_TRIES):
                deal = self.dealer.current()
                if sums := self._try(deal, request):
                    return [sums[number] for number in self._filled]
                self.dealer.discard(deal)
        message = f"A pass failed {_MOST_TRIES} times running, last with {self._failure!r}."
        raise run.WorkersLostError(message)

    on_parts = gather

    def close(self) -> None:
        self.dealer.close()

    def _try(self, deal: Deal, request: pooled.Request | Job) -> dict[int, pooled.Sums] | None:
        keys = {worker: [hand.key for hand in hands] for worker, hands in deal.hands.items()}

        # One call to all workers costs a quarter of what a task for each would.
        async def call() -> Any:
            options = {"workers": list(keys), "on_error": "return"}
            return await self._client.run(_pass_on_worker, keys, request, **options)

        pending = asyncio.run_coroutine_threadsafe(call(), self._client.loop.asyncio_loop)
        try:
            while not wait([pending], POLL_SECONDS).done:
                if self.dealer.current() is not deal:
                    return None
        finally:
            pending.cancel()
        sums: dict[int, pooled.Sums] = {}
        for reply in pending.result().values():
            if not isinstance(reply, bytes):  # A worker that is dying fails in many ways.
                self._failure = reply
                return None
            sums |= pickle.loads(reply)
        return sums
