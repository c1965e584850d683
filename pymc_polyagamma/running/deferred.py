"""Numbers in a result that are computed when they are first read, as a netCDF file's are."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


class _Deferred(BackendArray):
    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self._compute, self.shape, self.dtype = compute, shape, np.dtype(float)

    @functools.cached_property
    def _numbers(self) -> Any:
        numbers = indexing.as_indexable(np.array(self._compute()))
        del self._compute  # It keeps the data alive.
        return numbers

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, self._numbers.array.__getitem__
        )

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return indexing.as_indexable, (
            self._numbers.array,
        )  # A stored result needs nothing of ours.


def defer_lp(idata: Any, warmup: int, compute: Callable[[slice], np.ndarray]) -> None:
    """Replace `lp` with what `compute` will give, by chain and draw, for a slice of the draws."""
    for group, draws in {
        "warmup_sample_stats": slice(warmup),
        "sample_stats": slice(warmup, None),
    }.items():
        if group in idata and "lp" in idata[group]:
            lp = idata[group]["lp"]
            lazy = indexing.LazilyIndexedArray(
                _Deferred(functools.partial(compute, draws), lp.shape)
            )
            cached = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
            idata[group]["lp"] = xr.Variable(lp.dims, cached)
