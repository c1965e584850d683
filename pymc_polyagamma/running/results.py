"""From states to ArviZ data, by way of PyMC's own converter.

The statistic `lp` is PyMC's own log density. In most models it is the core's number, plus the
constant that the audit found. Compiling takes longer than most runs, so it is the last resort.
"""

import functools
import importlib.metadata
import itertools
import json
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.stats.convergence import log_warnings, run_convergence_checks
from xarray.backends import BackendArray
from xarray.core import indexing

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.chains.chain import Tally
from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.reading import Detection
from pymc_polyagamma.reading.priors.gaussian import total_log_density
from pymc_polyagamma.running import review
from pymc_polyagamma.running.replay import Draws, Outputs, add_log_likelihood
from pymc_polyagamma.running.run import Run

_PACKAGE = "pymc_polyagamma"
try:
    _VERSION = importlib.metadata.version(_PACKAGE)
except importlib.metadata.PackageNotFoundError:  # A copy of the source, which was not installed.
    _VERSION = "unknown"


def lp_of_chains(
    model: pm.Model, detection: Detection, chains: Sequence[Draws], partial: Sequence[Vector]
) -> list[Vector]:
    """Return the density at each draw of each chain, given the core's."""
    audit = detection.audit
    if np.isfinite(audit.constant) and np.isfinite(partial).all():
        return [each + audit.constant for each in partial]
    total = total_log_density(audit.graph, audit.graph.factors)
    return [own["lp"] for own in Outputs(model, variables=[total.copy("lp")])(chains)]


def lp_when_read(
    detection: Detection, sampler: Sampler, run: Run, outputs: Outputs, rng: np.random.Generator
) -> Callable[[slice], Matrix] | None:
    """Return a function of the draws, if their density needs work that nothing else does.

    That is a pass over subsampled rows, or a draw of latents that are not among the `outputs`.
    """
    problem, constant, imputers = detection.problem, detection.audit.constant, detection.imputers
    latents, seed = {x.name for x in imputers}, rng.integers(2**63)
    is_wanted = any(x.name in latents for x in outputs.inputs)
    if is_wanted or (sampler.reports_lp and not latents) or np.isnan(constant):
        return None
    known = np.array([own["lp"] for own in run.stats]) if sampler.reports_lp else None
    if known is not None and not np.isfinite(known).all():
        return None
    width = min((v.start for v in problem.variables if v.name in latents), default=problem.size)
    kept = np.array([x[:, :width] for x in run.states])  # The user may write to the draws.
    ends = np.array([run.states[0][0], run.states[-1][-1]])
    at_ends = sampler.log_density_of()(ends)

    def compute(draws: slice) -> np.ndarray:
        own = np.pad(kept[:, draws], ((0, 0), (0, 0), (0, problem.size - width)))
        if known is None:
            partial = Sampler(problem).log_density_of()
            if not np.allclose(partial(ends), at_ends, rtol=1e-12, atol=0):
                warnings.warn("`lp` is NaN, as the data have been overwritten.", stacklevel=1)
                return np.full(own.shape[:2], np.nan)
            lp = constant + np.array(list(map(partial, own))) - problem.log_jacobian(own)
        else:
            lp = constant + known[:, draws]
        stream = np.random.default_rng(seed)
        for (states, each), imputer in itertools.product(zip(own, lp, strict=True), imputers):
            imputer.draw(states, stream, each)
        return lp

    return compute


def compiled_lp(model: pm.Model, detection: Detection) -> Callable[[Any], Any]:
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
    parts = {"warmup_sample_stats": slice(warmup), "sample_stats": slice(warmup, None)}
    for group, draws in parts.items():
        if group in idata and "lp" in idata[group]:
            lp = idata[group]["lp"]
            deferred = _Deferred(functools.partial(compute, draws), lp.shape)
            lazy = indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(deferred))
            idata[group]["lp"] = xr.Variable(lp.dims, indexing.MemoryCachedArray(lazy))


def value_draws(
    detection: Detection, states: Matrix, rng: np.random.Generator | None, lp: Vector | None = None
) -> Draws:
    """Cut one chain's states into the value variables, and draw the latents if given `rng`.

    The core's `lp` has those summed out, so their log probability is added to it.
    """
    drawn = {imputer.name for imputer in detection.imputers}
    held = (v for v in detection.problem.variables if v.name not in drawn)
    values = {v.name: v.read(states).astype(v.dtype, copy=False) for v in held}
    if rng is None:
        return values
    for x in detection.imputers:
        values[x.name] = np.asarray(x.draw(states, rng, lp), detection.initial_point[x.name].dtype)
    return values


def to_arviz(
    outputs: Outputs,
    chains: Sequence[Draws],
    run: Run | None = None,
    lp: Sequence[Vector] | Callable[[slice], Matrix] = (),
    **idata_kwargs: Any,
) -> Any:
    """Return what `pm.sample` would, given each chain's draws of the value variables.

    A `run` comes with the whole log density, `lp`, at each of its draws, or with a function
    that gives it for a slice of them, which is called only if `lp` is read.
    """
    stats: list[Draws] = [{}] * len(chains)
    if run:
        known = [own["lp"] for own in run.stats] if callable(lp) else lp
        stats = [
            own | {"diverging": own["diverging"].astype(bool), "lp": density}
            for own, density in zip(run.stats, known, strict=True)
        ]
    recorded = enumerate(outputs(chains))
    multitrace = MultiTrace([_backend(outputs, n, values, stats[n]) for n, values in recorded])
    if run:
        report = multitrace.report
        report._n_tune, report._n_draws = run.tuned, run.draws
        report._t_sampling = run.seconds
    options = {"model": outputs.model, "save_warmup": bool(run and run.warmup)}
    idata = pm.to_inference_data(multitrace, **options | idata_kwargs | {"log_likelihood": False})
    add_log_likelihood(idata, outputs.model, idata_kwargs.get("log_likelihood", False))
    if run:
        say_what_ran(idata, [trace.steps for trace in run.traces])
    if run and callable(lp):
        defer_lp(idata, run.warmup, lp)
    return idata


def warn_of_poor_convergence(idata: Any, model: pm.Model) -> None:
    if any(rv.name in idata["posterior"] for rv in model.free_RVs):
        with np.errstate(invalid="ignore", divide="ignore"):  # An indicator may never change.
            log_warnings(review.in_our_terms(run_convergence_checks(idata, model)))


def _backend(outputs: Outputs, chain: int, samples: Draws, stats: Draws) -> NDArray:
    backend = NDArray(
        model=outputs.model,
        vars=outputs.variables,
        fn=outputs,  # Never called; without one, PyMC would compile its own.
        var_shapes={name: array.shape[1:] for name, array in samples.items()},
        var_dtypes={name: array.dtype for name, array in samples.items()},
    )
    backend.setup(0, chain, [{name: array.dtype for name, array in stats.items()}])
    backend.samples, backend._stats = dict(samples), [dict(stats)]
    backend.draws = backend.draw_idx = len(next(iter(samples.values())))
    return backend


def say_what_ran(idata: Any, chains: Sequence[Sequence[Tally]]) -> None:
    """Name the package, and the steps with their means over the chains, which may differ."""
    totals: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(2))
    for tally in (tally for chain in chains for tally in chain):
        totals[tally.step, tally.variables] += tally.moves, tally.accepted
    steps = []
    for (step, variables), (moves, accepted) in totals.items():
        rates = {"frequency": float(f"{moves / len(chains):.3g}")}
        rates["acceptance"] = round(accepted / moves, 3)
        steps.append({"step": step, "variables": variables} | rates)
    library = {"step_library": _PACKAGE, "step_library_version": _VERSION}
    for group in ("posterior", "sample_stats"):
        if hasattr(idata, group):  # Bare traces have no attributes.
            idata[group].attrs.update(library, steps=json.dumps(steps))
