"""Which worker passes over which shards, as workers come and go."""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_polyagamma.running.cluster.workers import Watch, running_workers
from pymc_polyagamma.running.run import WorkersLostError

POLL_SECONDS = 0.5
_KEEP_AWAKE_SECONDS = 10.0


class Hand:
    """The shards of one worker thread. While it exists, Dask cannot take them from that worker."""

    def __init__(self, *shards: Any) -> None:
        self.shards = shards


@dataclass(frozen=True, eq=False)
class Deal:
    """The futures of each worker's hands, for the workers and threads in `roster`."""

    roster: dict[str, int]
    hands: dict[str, list[Any]]


class Dealer:
    """Deals the shards out again whenever the workers change.

    A hand depends on its shards, so Dask brings them to its worker, and first makes again from
    their source any that were lost.
    """

    def __init__(self, client: Any, shards: Sequence[Any], costs: np.ndarray, watch: Watch) -> None:
        self.stop = threading.Event()
        self._client, self._shards, self._costs, self._watch = client, shards, costs, watch
        self._lock = threading.Lock()
        self._deal: Deal | None = None
        self._checked = self._woken = time.monotonic()

    def current(self) -> Deal:
        """Return a deal whose hands are in place, waiting for workers if need be."""
        with self._lock:
            self._check_stop()
            if self._deal and time.monotonic() - self._checked < POLL_SECONDS:
                return self._deal
            while True:
                roster = self._roll_call()
                if self._deal and self._still_serves(self._deal, roster):
                    return self._deal
                self._deal = None
                self._deal = self._make(roster)

    def discard(self, deal: Deal) -> None:
        """Give up a deal in which some worker did not answer."""
        with self._lock:
            if self._deal is deal:
                self._deal = None
                self.stop.wait(POLL_SECONDS)  # The scheduler needs a moment to notice a death.

    def close(self) -> None:
        """Let the workers forget the shards."""
        self._shards, self._deal = [], None

    def _check_stop(self) -> None:
        if self.stop.is_set():
            raise WorkersLostError("The run has been stopped.")

    def _roll_call(self) -> dict[str, int]:
        self._check_stop()
        self._watch.check()
        self._checked = time.monotonic()
        if self._checked - self._woken > _KEEP_AWAKE_SECONDS:
            # Passes are not tasks, and a scheduler that sees no tasks may shut itself down.
            self._woken, self._token = self._checked, self._client.submit(int, pure=False)
        return running_workers(self._client)

    def _still_serves(self, deal: Deal, roster: dict[str, int]) -> bool:
        # A worker that pauses takes no new hand, but still passes over those that it holds, and
        # moving them would only fill the others' memory.
        if roster == deal.roster:
            return True
        return roster.keys() <= deal.roster.keys() <= self._client.nthreads().keys()

    def _make(self, roster: dict[str, int]) -> Deal | None:
        """Put the hands in place, unless there are no workers or they change meanwhile."""
        if not roster:
            self.stop.wait(POLL_SECONDS)
            return None
        holders = self._client.who_has(self._shards)
        homes = [holders.get(shard.key, ()) for shard in self._shards]
        hands: dict[str, list[Any]] = {}
        for worker, numbers in deal_out(self._costs, homes, roster):
            shards = [self._shards[number] for number in numbers]
            hand = self._client.submit(Hand, *shards, workers=[worker], pure=False)
            hands.setdefault(worker, []).append(hand)
        for hand in (hand for own in hands.values() for hand in own):
            while not finishes(hand):
                if self._roll_call() != roster:
                    return None
        return Deal(roster, hands)


def finishes(future: Any) -> bool:
    """Wait a moment for a Dask future, without fetching its result. Raise its error, if any."""
    try:
        error = future.exception(POLL_SECONDS)
    except TimeoutError:
        return False
    if error is not None:
        raise error
    if future.cancelled():
        raise CancelledError(future.key)
    return True


def deal_out(
    costs: np.ndarray, homes: Sequence[Sequence[str]], threads: dict[str, int]
) -> list[tuple[str, list[int]]]:
    """Give each worker thread an even share of the shards, moving few away from their homes."""
    workers = [worker for worker, count in threads.items() for _ in range(count)]
    seats = {worker: [k for k, own in enumerate(workers) if own == worker] for worker in threads}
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
        idlest = int(loads.argmin())
        hands[idlest].append(shard)
        loads[idlest] += costs[shard]
    return [(worker, hand) for worker, hand in zip(workers, hands, strict=True) if hand]
