"""Rows that stay on Dask workers. A pass sends the coefficients out, and each shard's sums back."""

import threading
import time
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_polyagamma.cluster.partitions import Table, read_partition
from pymc_polyagamma.cluster.workers import Watch
from pymc_polyagamma.drivers.blas import one_blas_thread
from pymc_polyagamma.drivers.run import WorkersLostError
from pymc_polyagamma.record import Affine, LogitRows
from pymc_polyagamma.rows.base import Rows
from pymc_polyagamma.rows.logit import LogitLayout
from pymc_polyagamma.rows.pooled import Request, Sums, answer

_POLL_SECONDS = 0.5
_ROUND_TRIP_COST = 1e7  # In nanoseconds, like the counted operations.


def dense_layout(design: np.ndarray, successes: np.ndarray, trials: np.ndarray) -> LogitLayout:
    """Lay rows out so that the sums of any rows with as many columns can be added to theirs."""
    width = design.shape[1]
    logit = Affine(np.zeros(len(design)), ((np.arange(width), design),))
    rows = LogitRows("y", logit, Affine(successes), Affine(trials))
    return LogitLayout(rows, width, all_dense=True)


class Shard:
    """One partition, laid out. It never changes, so one that is made again gives the same sums."""

    def __init__(self, number: int, columns: list[Any], X: Any, y: Any, trials: Any) -> None:
        design, successes, counts = read_partition(number, columns, X, y, trials)
        self.number, self.rows = number, len(design)
        self.layout = dense_layout(design, successes, counts)

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides whether to move the shard or the task.
        return int(self.layout.tiling.dense.nbytes + self.layout.counts.constant.nbytes)


def _describe(shard: Shard) -> tuple[int, float, float]:
    return shard.rows, shard.layout.augment_cost, shard.layout.evaluate_cost


def _pass_over(request: Request, *shards: Shard) -> list[Sums]:
    with one_blas_thread():
        return [answer(shard.layout.bind(shard.number), request) for shard in shards]


class Shards:
    """The shards of one table, as a `RowLayout` whose passes are gathered from the workers.

    A pass is one task for each worker thread, over shards that its worker holds. When a worker
    dies, Dask makes its shards again from their source, and they are dealt out among the others.
    """

    class_effects: Sequence[np.ndarray] = ()
    fixed_counts = True

    def __init__(self, client: Any, table: Table) -> None:
        from dask import delayed

        self.stop = threading.Event()
        self._client = client
        self._watch = Watch(client)
        self._dealing = threading.Lock()
        self._deal: list[tuple[str, list[int]]] = []
        self._roster: dict[str, int] = {}
        self._dealt_at = -np.inf

        columns = delayed(table.columns, traverse=False)
        lazy = [delayed(Shard)(n, columns, *parts) for n, parts in enumerate(table.partitions)]
        with self._watch.losses():
            made = client.compute(lazy)
            described = client.map(_describe, made)
            sizes = np.array([self._result(future) for future in described])
        self._watch.saw_worker()
        filled = np.flatnonzero(sizes[:, 0])
        if not filled.size:
            raise ValueError("X has no rows.")
        self._futures = [made[n] for n in filled]
        self._costs = sizes[filled, 1]
        # These steer the tuner, and so the draws: they must not depend on the number of workers.
        self.augment_cost, self.evaluate_cost = _ROUND_TRIP_COST + sizes[filled, 1:].sum(axis=0)
        one_row = dense_layout(np.ones((1, len(table.columns))), np.ones(1), np.ones(1))
        self.pattern = self.curvature_pattern = one_row.pattern

    def bind(self, stream: int, share: int = 0, shares: int = 1) -> Rows:
        raise TypeError("Shards are on the workers, and only `gather` reaches them.")

    def gather(self, request: Request) -> list[Sums]:
        """Return every shard's sums, in the order of the partitions."""
        with self._watch.losses():
            while True:  # Until the workers stay the same for the length of one pass.
                deal = self._current_deal()
                tasks = [self._submit(request, worker, hand) for worker, hand in deal]
                if deal and all(self._finishes(task, deal) for task in tasks):
                    break
            answers = self._client.gather(tasks)
        sums = {
            number: one
            for (_, hand), some in zip(deal, answers, strict=True)
            for number, one in zip(hand, some, strict=True)
        }
        return [sums[number] for number in range(len(sums))]

    def close(self) -> None:
        """Let the workers forget the shards."""
        self._futures = []

    def _submit(self, request: Request, worker: str, hand: Sequence[int]) -> Any:
        shards = [self._futures[number] for number in hand]
        key = f"polyagamma-pass-{uuid.uuid4().hex}"
        return self._client.submit(
            _pass_over, request, *shards, key=key, workers=[worker], allow_other_workers=True
        )

    def _result(self, future: Any) -> Any:
        while True:
            try:
                return future.result(_POLL_SECONDS)
            except TimeoutError:
                if future.done():
                    return future.result()
                self._watch.check()

    def _finishes(self, task: Any, deal: object) -> bool:
        """Wait for a task, unless the shards are dealt out anew meanwhile."""
        while not task.done():
            try:
                task.exception(_POLL_SECONDS)
            except TimeoutError:
                if self._current_deal() is not deal:
                    return False
        return True

    def _current_deal(self) -> list[tuple[str, list[int]]]:
        if self.stop.is_set():
            raise WorkersLostError("The run has been stopped.")
        with self._dealing:
            if not self._deal:
                time.sleep(max(0, self._dealt_at + _POLL_SECONDS - time.monotonic()))
            if time.monotonic() - self._dealt_at >= _POLL_SECONDS:
                self._watch.check()
                roster = self._client.nthreads()
                if roster != self._roster:
                    holders = self._client.who_has(self._futures)
                    homes = [holders.get(future.key, ()) for future in self._futures]
                    self._deal, self._roster = deal_out(self._costs, homes, roster), roster
                self._dealt_at = time.monotonic()
            return self._deal


def deal_out(
    costs: np.ndarray, homes: Sequence[Sequence[str]], threads: dict[str, int]
) -> list[tuple[str, list[int]]]:
    """Give each worker thread an even share of the shards, moving few away from their homes."""
    workers = [worker for worker, count in threads.items() for _ in range(count)]
    if not workers:
        return []
    seats = {worker: np.flatnonzero(np.equal(workers, worker)) for worker in threads}
    hands: list[list[int]] = [[] for _ in workers]
    loads, fair = np.zeros(len(workers)), costs.sum() / len(workers)
    homeless = []
    for shard in np.argsort(-costs, kind="stable").tolist():
        near = [seat for home in homes[shard] for seat in seats.get(home, ())]
        seat = min(near, key=loads.__getitem__, default=None)
        if seat is None or loads[seat] + costs[shard] / 2 > fair:
            homeless.append(shard)
        else:
            hands[seat].append(shard)
            loads[seat] += costs[shard]
    for shard in homeless:
        seat = int(loads.argmin())
        hands[seat].append(shard)
        loads[seat] += costs[shard]
    return [(worker, hand) for worker, hand in zip(workers, hands, strict=True) if hand]
