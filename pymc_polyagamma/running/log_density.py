"""PyMC's own log density at each draw, for the statistic `lp`: now, or when it is first read.

The core's number is nearly free, and in most models differs from PyMC's by the constant that
the audit found. Compiling takes longer than most runs, so it is the last resort.
"""

import functools
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.reading import Detection
from pymc_polyagamma.reading.priors.gaussian import total_log_density
from pymc_polyagamma.running.outputs import Draws, Outputs


def of_chains(
    model: pm.Model, detection: Detection, chains: Sequence[Draws], partial: Sequence[Vector]
) -> list[Vector]:
    """Return the density at each draw of each chain, given the core's."""
    audit = detection.audit
    if np.isfinite(audit.constant) and np.isfinite(partial).all():
        return [each + audit.constant for each in partial]
    total = total_log_density(audit.graph, audit.graph.factors)
    return [own["lp"] for own in Outputs(model, variables=[total.copy("lp")])(chains)]


def when_read(
    detection: Detection, sampler: Sampler, states: Sequence[Matrix]
) -> Callable[[slice], Matrix] | None:
    """Return a function of the draws, if they came without a density and it can be put off."""
    problem, constant = detection.problem, detection.audit.constant
    if sampler.reports_lp or detection.imputers or np.isnan(constant):
        return None
    kept = np.array(states)  # The user may write to the draws.
    at_ends = sampler.log_density_of()(kept[[0, -1], [0, -1]])

    def compute(draws: slice) -> Matrix:
        partial, own = Sampler(problem).log_density_of(), kept[:, draws]
        if not np.allclose(partial(kept[[0, -1], [0, -1]]), at_ends, rtol=1e-12, atol=0):
            warnings.warn("`lp` is NaN, as the data have been overwritten.", stacklevel=1)
            return np.full(own.shape[:2], np.nan)
        return constant + np.array(list(map(partial, own))) - problem.log_jacobian(own)

    return compute


def compiled(model: pm.Model, detection: Detection) -> Callable[[Any], Any]:
    function = model.compile_logp()
    function(detection.initial_point)  # Numba compiles now, and not after each fork.
    return function


class _Deferred(BackendArray):
    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, np.dtype(float)
        self._source: Callable[[], np.ndarray] | np.ndarray = compute
        self._lock = threading.Lock()

    def _read(self, key: Any = ...) -> np.ndarray:
        """Return a copy, since all copies of the result share this object."""
        with self._lock:
            if not isinstance(self._source, np.ndarray):
                self._source = np.asarray(self._source())  # The function kept the data alive.
            return np.array(self._source[key])

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return indexing.as_indexable, (self._read(),)  # A stored result needs nothing of ours.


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
