"""From states to ArviZ data, by way of PyMC's own converter."""

import importlib.metadata
import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.chains.chain import Tally
from pymc_polyagamma.reading import Detection
from pymc_polyagamma.running import log_density, review
from pymc_polyagamma.running.outputs import Draws, Outputs
from pymc_polyagamma.running.replay import add_log_likelihood
from pymc_polyagamma.running.run import Run

_PACKAGE = "pymc_polyagamma"
try:
    _VERSION = importlib.metadata.version(_PACKAGE)
except importlib.metadata.PackageNotFoundError:  # A copy of the source, which was not installed.
    _VERSION = "unknown"


def value_draws(
    detection: Detection, states: Matrix, rng: np.random.Generator, lp: Vector | None = None
) -> Draws:
    """Cut one chain's states into the value variables, and draw the missing outcomes.

    The core's `lp` has those summed out, so their log probability is added to it.
    """
    values = {
        v.name: v.read(states).astype(v.dtype, copy=False) for v in detection.problem.variables
    }
    for imputer in detection.imputers:
        dtype = detection.initial_point[imputer.name].dtype
        values[imputer.name] = np.asarray(imputer.draw(states, rng, lp), dtype)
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
        log_density.defer_lp(idata, run.warmup, lp)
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
        frequency, acceptance = float(f"{moves / len(chains):.3g}"), round(accepted / moves, 3)
        steps.append((step, variables, frequency, acceptance))
    keys = ("step", "variables", "frequency", "acceptance")
    listed = json.dumps([dict(zip(keys, step, strict=True)) for step in steps])
    for group in ("posterior", "sample_stats"):
        if hasattr(idata, group):  # Bare traces have no attributes.
            own = idata[group].attrs
            own.update(step_library=_PACKAGE, step_library_version=_VERSION, steps=listed)
