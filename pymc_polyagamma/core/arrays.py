"""Names for the arrays that the package passes around."""

import contextlib
import ctypes
import math
from collections.abc import Iterator
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

Vector: TypeAlias = np.ndarray[tuple[int], np.dtype[np.float64]]
Matrix: TypeAlias = np.ndarray[tuple[int, int], np.dtype[np.float64]]
Tiles: TypeAlias = np.ndarray[tuple[int, int, int], np.dtype[np.float64]]
Singles: TypeAlias = np.ndarray[tuple[int], np.dtype[np.float32]]
SingleTiles: TypeAlias = np.ndarray[tuple[int, int, int], np.dtype[np.float32]]
Indices: TypeAlias = np.ndarray[tuple[int], np.dtype[np.int64]]
# Unsigned, so that numba emits no test for a negative index; short, to save memory traffic.
Slots: TypeAlias = np.ndarray[tuple[int], np.dtype[np.uint32]]
Words: TypeAlias = np.ndarray[tuple[int], np.dtype[np.uint64]]

# A vectorised loop does four vectors of four at a time, so a multiple leaves no scalar remainder.
ELEMENTS_PER_ITERATION = 16
# A large array is worked on in slices of about this size, so that its temporaries stay small.
ELEMENTS_AT_ONCE = 1 << 20
_CACHE_LINE = 64


def address_of(array: np.ndarray) -> int:
    """Return ``array.ctypes.data``, four times faster if the array is writable."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(cast(Any, array)))
    except (TypeError, ValueError):
        return int(array.ctypes.data)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return zeros that start on a cache line and share none with another array."""
    size = math.prod(shape)
    padded = np.zeros(size + 2 * _CACHE_LINE // 8)
    start = -address_of(padded) % _CACHE_LINE // 8
    return padded[start : start + size].reshape(shape)


def aligned_singles(*shape: int) -> np.ndarray:
    """Return `aligned_zeros` in single precision. The last axis must have an even length."""
    return aligned_zeros(*shape[:-1], shape[-1] // 2).view(np.float32)


def row_slices(matrix: np.ndarray, rows: int | None = None) -> Iterator[slice]:
    """Cut a matrix, or so many of its `rows`, into slices of about `ELEMENTS_AT_ONCE` elements."""
    stride = max(1, ELEMENTS_AT_ONCE // max(1, matrix[:1].size))
    return (slice(k, k + stride) for k in range(0, len(matrix) if rows is None else rows, stride))


def slots(indices: ArrayLike) -> np.ndarray:
    """Convert non-negative indices to `Slots`."""
    return np.ascontiguousarray(indices, dtype=np.uint32)


def covariance_root(name: str, covariance: ArrayLike, size: int, is_strict: bool = False) -> Matrix:
    """Return the lower Cholesky factor of the argument with this `name`.

    If it `is_strict`, symmetry is judged by the correlations, and otherwise as by `np.allclose`.
    """
    matrix = np.asarray(covariance, dtype=float)
    with contextlib.suppress(np.linalg.LinAlgError):
        if matrix.shape == (size, size) and np.isfinite(root := np.linalg.cholesky(matrix)).all():
            scale = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())) if is_strict else 1.0
            if np.allclose(matrix / scale, matrix.T / scale, rtol=0 if is_strict else 1e-5):
                return root
    raise ValueError(f"`{name}` must be a {size} × {size} matrix, symmetric and positive definite.")


def expand_ranges(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Concatenate many ranges. Return the range that each element came from, and the elements."""
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (starts - np.cumsum(counts) + counts)[which]
