"""Passes over rows that are held in chunks: by this thread, by several, or by a cluster.

The chunks are fixed by the model alone, each has its own random stream, and their sums are added
in order. So the draws do not depend on who does the work.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.compiled import foreign, loops
from pymc_polyagamma.core.compiled.struct import interpreted
from pymc_polyagamma.core.rows.interface import RowLayout, Rows

WEIGH, EVALUATE = 0, 1
MOST_AVERAGED = 32  # The most rows of effects that `Rows.weigh` is ever given.
# A chunk must be worth a call through Python, and the adding up of its sums.
_LEAST_CHUNK_COST = 400_000.0
_COST_PER_SUMMED_NUMBER = 10.0
_MOST_CHUNKS = 32


class Request(NamedTuple):
    """One pass. `option` is the phase for `WEIGH`, or the flags for `EVALUATE`."""

    kind: int
    effects: Matrix
    option: int
    key: int
    gram_size: int


class Sums(NamedTuple):
    """What one chunk contributes to a pass."""

    value: float
    gradient: Vector
    gram: Vector


def answer(rows: Rows, request: Request) -> Sums:
    """Run one pass over one chunk."""
    kind, effects, option, key, gram_size = request
    value, gradient, gram = 0.0, np.zeros(effects.shape[1]), np.zeros(gram_size)
    if kind == WEIGH:
        rows.weigh(effects, option, key, gradient, gram)
    else:
        value = rows.evaluate(effects[0], option, gradient)
    return Sums(value, gradient, gram)


class PooledRows(Rows):
    """Hands each pass to `gather`, a Python function that returns the chunks' sums in order."""

    callback: foreign.Callback
    effects: Matrix
    gradient: Vector
    gram: Vector
    value: float
    kind: int
    averaged: int
    option: int
    key: int
    gram_size: int

    def __init__(
        self, gather: Callable[[Request], Iterable[Sums]], layout: RowLayout, effects: int
    ) -> None:
        self.gather = gather
        self.effects = np.zeros((MOST_AVERAGED, effects))
        self.gradient = np.zeros(effects)
        self.gram = np.zeros(max(len(layout.pattern.first), len(layout.curvature_pattern.first)))
        self.callback = foreign.Callback(self._serve)

    @interpreted
    def _serve(self) -> None:
        self.value, gram = 0.0, self.gram[: self.gram_size]
        self.gradient[:], gram[:] = 0.0, 0.0
        effects = self.effects[: self.averaged]
        for sums in self.gather(Request(self.kind, effects, self.option, self.key, len(gram))):
            self.value += sums.value
            np.add(self.gradient, sums.gradient, out=self.gradient)
            gram += sums.gram

    def evaluate(self, effects: Vector, wanted: int, gradient: Vector) -> float:
        self.kind, self.option, self.averaged = EVALUATE, wanted, 1
        loops.copy(effects, self.effects[0])
        self._request(gradient, self.gram[:0])
        return self.value

    def weigh(self, effects: Matrix, phase: int, key: int, gradient: Vector, gram: Vector) -> None:
        self.kind, self.option, self.key = WEIGH, phase, key
        self.averaged = min(len(effects), MOST_AVERAGED)
        for draw in range(self.averaged):
            loops.copy(effects[draw], self.effects[draw])
        self._request(gradient, gram)

    def _request(self, gradient: Vector, gram: Vector) -> None:
        self.gram_size = len(gram)
        self.callback.run()
        loops.add_multiple(1.0, self.gradient, gradient, len(gradient))
        loops.add_multiple(1.0, self.gram, gram, len(gram))


def chunk_count(layout: RowLayout, effects: int) -> int:
    """Return the number of chunks, a power of two so that they divide evenly among threads."""
    summed = _COST_PER_SUMMED_NUMBER * (effects + len(layout.pattern.first))
    affordable = min(layout.evaluate_cost / _LEAST_CHUNK_COST, layout.augment_cost / (summed + 1))
    return 1 << int(np.log2(np.clip(affordable, 1, _MOST_CHUNKS)))


class LocalChunks:
    """Gathers a pass from the chunks of a layout, on this thread or on a pool."""

    def __init__(self, layout: RowLayout, chunks: int, threads: int) -> None:
        self.chunks = [layout.bind(k, k, chunks) for k in range(chunks)]
        self.pool = ThreadPoolExecutor(min(threads, chunks)) if threads > 1 else None

    def __call__(self, request: Request) -> Iterable[Sums]:
        mapper = self.pool.map if self.pool else map
        return mapper(lambda rows: answer(rows, request), self.chunks)

    def close(self) -> None:
        if self.pool:
            self.pool.shutdown()
            self.pool = None
