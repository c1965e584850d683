"""Lays a design matrix out for the evaluators, once for all chains.

Rows are cut into tiles that fit in the cache. Within a tile the dense columns are stored one after
another, so that every loop runs along the rows and uses vector instructions. Columns that are
mostly zero, such as a group's indicators, are kept as lists of entries.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_polyagamma.core import arrays
from pymc_polyagamma.core.compiled.runs import find_runs
from pymc_polyagamma.core.record import Affine
from pymc_polyagamma.core.resources import require_memory

LARGEST_TILE = 256
_DENSE_FRACTION = 0.1
_SHORTEST_RUN = 12
# A design gets a copy in single precision from this width, if its size is worth the memory.
_SINGLE_COLUMNS, _SINGLE_SIZES = 16, range(30_000, 8_000_000)
_FEW_COLUMNS = 8  # So few cost less as dense columns, however empty they are.
# For the list of a Gram matrix's entries, the solver's terms, and the work of building both.
BYTES_PER_GRAM_ENTRY = 160


class Pattern(NamedTuple):
    """The row and column of each stored entry of a symmetric Gram matrix, each pair once."""

    first: arrays.Slots
    second: arrays.Slots

    def diagonal_slots(self) -> arrays.Slots:
        """Return where the diagonal's entries are stored, in their order."""
        diagonal = np.flatnonzero(self.first == self.second)
        return arrays.slots(diagonal[np.argsort(self.first[diagonal])])

    @staticmethod
    def join(patterns: "list[Pattern]") -> "Pattern":
        sides = zip((arrays.slots([]), arrays.slots([])), *patterns, strict=True)
        return Pattern(*(arrays.slots(np.concatenate(side)) for side in sides))


class Entries(NamedTuple):
    """Sparse entries, tile after tile: `value` links `row` of its tile with `target`."""

    starts: arrays.Slots
    row: arrays.Slots
    target: arrays.Slots
    value: arrays.Vector


@dataclass(frozen=True, eq=False)
class Tiling:
    """A design matrix in tiles, padded with zero rows.

    Its Gram matrix is a vector in three parts: dense by dense as a packed triangle; each sparse
    column by the dense ones and by itself; and the pairs of sparse columns that share some row.

    A tile's `entries` begin with its runs, which lie in successive rows: first those down one
    column, and then those along a diagonal. `run_starts` has each tile's first run.
    """

    dense: arrays.Tiles
    dense_effects: arrays.Slots
    sparse_effects: arrays.Slots
    entries: Entries
    entry_effects: arrays.Slots
    run_starts: arrays.Slots
    run_lengths: arrays.Slots
    pairs: Entries
    pattern: Pattern

    @property
    def product_cost(self) -> float:
        """Counted operations, in about nanoseconds, of one product with a vector."""
        in_runs = int(self.run_lengths.sum())
        singles = len(self.entries.row) - in_runs
        return 0.12 * self.dense.size + 1.2 * singles + 0.2 * in_runs + 6 * len(self.run_lengths)

    @property
    def gram_cost(self) -> float:
        sizes = len(self.entries.row), len(self.pairs.row)
        return gram_cost(self.dense.size, self.dense.shape[1], *sizes)

    def singles(self) -> arrays.SingleTiles | None:
        """Copy the dense part in single precision, where reading it is most of a pass."""
        if self.dense.shape[1] < _SINGLE_COLUMNS or self.dense.size not in _SINGLE_SIZES:
            return None
        singles = arrays.aligned_singles(*self.dense.shape)
        with np.errstate(all="ignore"):  # Tuning checks that single precision is enough.
            singles[:] = self.dense
        return singles

    def copy_rows(self, rows: arrays.Indices, effects: arrays.Indices, target: np.ndarray) -> None:
        """Write some rows into zeros that have a column for each of the sorted `effects`."""
        tiles, places = np.divmod(rows, self.dense.shape[2])
        is_whole = len(self.dense_effects) == len(effects)
        columns = slice(None) if is_whole else np.searchsorted(effects, self.dense_effects)
        target[:, columns] = self.dense[tiles, :, places]
        if len(self.sparse_effects):
            found = self._by_row[rows].tocoo()
            target[found.row, np.searchsorted(effects, found.col)] = found.data

    @functools.cached_property
    def _by_row(self) -> csr_array:
        (starts, places, _, values), (count, _, height) = self.entries, self.dense.shape
        rows = height * np.repeat(np.arange(count), np.diff(starts)) + places
        shape = (count * height, int(self.sparse_effects.max()) + 1)
        return csr_array((values, (rows, self.entry_effects)), shape)


def gram_cost(dense: float, width: float, sparse: float, pairs: float) -> float:
    """Count a Gram matrix's operations, from the entries, the dense columns, and sparse pairs."""
    return 0.025 * dense * (width + 6) + sparse * (1.5 + 0.5 * width) + 1.2 * pairs


def tile_shape(rows: int) -> tuple[int, int]:
    """Return the number of tiles, and the rows in each."""
    count = max(1, -(-rows // LARGEST_TILE))
    iterations = max(1, -(-rows // (count * arrays.ELEMENTS_PER_ITERATION)))
    return count, iterations * arrays.ELEMENTS_PER_ITERATION


def tile(design: Affine, kept: arrays.Indices, width: int, *, all_dense: bool = False) -> Tiling:
    """Lay out rows `kept` of the linear part of `design`, whose columns are `width` effects.

    With `all_dense`, the layout and its pattern do not depend on the numbers in the design.
    """
    counts = np.full(width, len(design) + 1) if all_dense else count_entries(design, width)
    is_dense = choose_dense(counts, len(design))
    dense_effects = arrays.slots(np.flatnonzero(is_dense))
    sparse = sparse_part(design, kept, is_dense)
    sparse_effects, column = np.unique(sparse.indices, return_inverse=True)
    count, height = tile_shape(len(kept))

    lengths = np.diff(sparse.indptr).astype(np.int64)
    size = len(dense_effects)
    gram_entries = size * (size / 2 + len(sparse_effects)) + lengths @ (lengths + 1) / 2
    require_memory(
        8 * count * height * size + BYTES_PER_GRAM_ENTRY * gram_entries,
        f"A design of {len(kept):,} rows and {size + len(sparse_effects):,} columns",
    )

    def by_tile(
        row: arrays.Indices, target: arrays.Indices, value: arrays.Vector, order: arrays.Indices
    ) -> Entries:
        starts = np.searchsorted(row, height * np.arange(count + 1))
        places = arrays.slots(row[order] % height)
        return Entries(arrays.slots(starts), places, arrays.slots(target[order]), value[order])

    row = np.repeat(np.arange(len(kept)), lengths)
    row_start = sparse.indptr[row]
    one, other = arrays.expand_ranges(row_start, np.arange(len(row)) - row_start)
    rarer, commoner, pair = _distinct_pairs(column[one], column[other], np.bincount(column))
    order, run_tiles, run_lengths = _runs_first(row, sparse.indices, row_start, height)
    entries = by_tile(row, column * (size + 1), sparse.data, order)
    products = sparse.data[one] * sparse.data[other]
    lower = np.tril_indices(size)
    partners = np.column_stack([np.tile(dense_effects, (len(sparse_effects), 1)), sparse_effects])
    pattern = [
        Pattern(dense_effects[lower[0]], dense_effects[lower[1]]),
        Pattern(np.repeat(sparse_effects, size + 1), partners.ravel()),
        Pattern(sparse_effects[rarer], sparse_effects[commoner]),
    ]
    return Tiling(
        dense=_dense_tiles(design, kept, is_dense),
        dense_effects=dense_effects,
        sparse_effects=arrays.slots(sparse_effects),
        entries=entries,
        entry_effects=arrays.slots(sparse_effects[entries.target // (size + 1)]),
        run_starts=arrays.slots(np.searchsorted(run_tiles, np.arange(count + 1))),
        run_lengths=arrays.slots(run_lengths),
        pairs=by_tile(row[one], pair, products, _interleaved(pair, row[one] // height)),
        pattern=Pattern.join(pattern),
    )


def _runs_first(
    row: arrays.Indices, effect: arrays.Indices, row_start: arrays.Indices, height: int
) -> tuple[np.ndarray, ...]:
    """Return the order of the entries, and each run's tile and length."""
    tiles, places = np.divmod(row, height)
    # Every row's first entry, then every row's second, and so on.
    left = np.argsort(np.arange(len(row)) - row_start, kind="stable")
    parts, run_tiles, run_lengths = [], [], []
    for step in (0, 1):
        indices = tiles[left], places[left], effect[left]
        is_long, sizes = find_runs(indices, (0, 1, step), _SHORTEST_RUN)
        parts.append(left[is_long])
        run_tiles.append(tiles[parts[-1][np.cumsum(sizes) - 1]])
        run_lengths.append(sizes)
        left = left[~is_long]
    order = np.concatenate([*parts, left[_interleaved(effect[left], tiles[left])]])
    owners = np.concatenate(run_tiles)
    lengths = np.concatenate(run_lengths)[np.argsort(owners, kind="stable")]
    return order[np.argsort(tiles[order], kind="stable")], np.sort(owners), lengths


def _interleaved(targets: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Order entries by segment, and round-robin over the targets within a segment.

    Each addition to a number in memory waits for the one before, which is several times slower than
    the addition itself. Data sorted by group would do that for every row.
    """
    keys = segments * (int(targets.max(initial=0)) + 1) + targets
    order = np.argsort(keys, kind="stable")
    ordered, places = keys[order], np.arange(len(keys))
    is_first = np.append(True, ordered[1:] != ordered[:-1])[: len(keys)]
    ranks = places - np.maximum.accumulate(places * is_first)
    rounds = segments[order] * (ranks.max(initial=0) + 1) + ranks
    return order[np.argsort(rounds, kind="stable")]


def _distinct_pairs(
    one: arrays.Indices, other: arrays.Indices, counts: arrays.Indices
) -> tuple[np.ndarray, ...]:
    """Return the distinct pairs of columns, and which each given pair is.

    They are sorted by their rarer column, as large designs' rows are, so memory is read in order.
    """
    swap = counts[one] > counts[other]
    rarer, commoner = np.where(swap, other, one), np.where(swap, one, other)
    keys, pair = np.unique(rarer * len(counts) + commoner, return_inverse=True)
    return *np.divmod(keys, len(counts)), pair


def count_entries(design: Affine, width: int) -> np.ndarray:
    """Count each column's entries that are not zero."""
    filled = np.zeros(width)
    for columns, matrix in design.dense:
        for rows in arrays.row_slices(matrix):
            np.add.at(filled, columns, np.count_nonzero(matrix[rows], axis=0))
    if design.sparse is not None:
        filled += np.bincount(design.sparse.indices, minlength=width)
    return filled


def choose_dense(counts: np.ndarray, rows: int, fraction: float = _DENSE_FRACTION) -> np.ndarray:
    """Mark the columns to store whole, given their `count_entries`."""
    is_used = counts > 0
    is_dense = is_used & (counts >= fraction * rows)
    return is_used if np.sum(is_used & ~is_dense) <= _FEW_COLUMNS else is_dense


def sparse_part(design: Affine, kept: arrays.Indices, is_dense: np.ndarray) -> csr_array:
    """Return rows `kept` of the columns that are not dense."""
    thin = tuple(
        (columns[~is_dense[columns]], matrix[:, ~is_dense[columns]])
        for columns, matrix in design.dense
        if not is_dense[columns].all()
    )
    sparse = Affine(design.offset, thin, design.sparse).to_sparse(len(is_dense))[kept]
    sparse.data[is_dense[sparse.indices]] = 0
    sparse.eliminate_zeros()
    sparse.sort_indices()
    return sparse


def _dense_tiles(design: Affine, kept: arrays.Indices, is_dense: np.ndarray) -> arrays.Tiles:
    count, height = tile_shape(len(kept))
    place = np.cumsum(is_dense) - 1
    tiles = arrays.aligned_zeros(count, int(is_dense.sum()), height)
    for columns, matrix in design.dense:
        # A slice of rows at a time, so that no second copy of a large design is ever held.
        stride = max(1, arrays.ELEMENTS_AT_ONCE // (height * max(1, len(columns))))
        for first in range(0, count, stride):
            some, rows = tiles[first : first + stride], kept[first * height :][: stride * height]
            padded = np.zeros((len(some) * height, len(columns)))
            padded[: len(rows)] = matrix[rows]
            for k in np.flatnonzero(is_dense[columns]):
                some[:, place[columns[k]]] += padded[:, k].reshape(-1, height)
    if design.sparse is not None:
        entries = design.sparse[kept].tocoo()
        wanted = is_dense[entries.col]
        number, row = np.divmod(entries.row[wanted], height)
        np.add.at(tiles, (number, place[entries.col[wanted]], row), entries.data[wanted])
    return tiles
