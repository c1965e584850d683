"""Where chains start: from PyMC's points to the core's states."""

from collections.abc import Collection, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_fns_per_chain
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.record import Problem
from pymc_polyagamma.reading import Detection, factors
from pymc_polyagamma.reading.building.audit import density_at
from pymc_polyagamma.reading.priors.gaussian import total_log_density
from pymc_polyagamma.running import run, threads

NamedValues = Mapping[str, np.ndarray]
Initvals = dict[Any, Any] | Sequence[dict[Any, Any] | None] | None
_MIXTURES = ("Hurdle", "ZeroInflated", "Mixture")
_MAY_NOT_CROSS = (
    "PyMC's random walk updates %r, and may never cross between the parts of its mixture. If these "
    "are missing outcomes, drop their rows, and predict them with pm.sample_posterior_predictive."
)


def state_at(problem: Problem, point: NamedValues) -> Vector:
    """Lay a point out as a state, and refuse one that no chain can start from."""
    state = np.zeros(problem.size)
    for variable in problem.variables:
        value = np.asarray(point[variable.name])
        if value.shape != variable.shape:
            raise ValueError(
                f"The start of {variable.name!r} has shape {value.shape}, but the variable has "
                f"shape {variable.shape}. Check `initvals`."
            )
        if not np.isfinite(value).all():
            raise ValueError(
                f"The start of {variable.name!r} is not finite. Give it an initial value that "
                "lies inside its prior's support."
            )
        variable.write(state, value)
    return state


def start_at(
    problem: Problem, point: NamedValues, defaults: Collection[str], rng: np.random.Generator
) -> threads.Start:
    """Start at a point, with jitter on those of the `defaults` that the sampler updates."""
    jitter = np.zeros(problem.size, bool)
    for variable in problem.variables:
        jitter[variable.span] = variable.updated and variable.name in defaults
    state = state_at(problem, point)
    _require_possible_counts(problem, state)
    return threads.Start(state, rng, jitter)


def _require_possible_counts(problem: Problem, state: Vector) -> None:
    """Refuse latent counts that contradict the data: their own step might never leave them."""
    for system in problem.systems:
        for rows in system.likelihoods:
            if not rows.family.is_augmented or rows.givens[len(rows.predictors)].is_constant:
                continue
            effects = system.effects(state[system.coefficients], system.values_at(state))
            givens = rows.inputs_at(effects)[1]
            successes, trials = givens[0], givens[len(rows.predictors)]
            if (is_bad := successes > trials).any():
                row = np.argmax(is_bad)
                raise ValueError(
                    f"At the start, row {row} of {rows.name!r} has {successes[row]:g} successes in "
                    f"{trials[row]:g} trials. Give `initvals` under which the data are possible."
                )


def check_the_rest(model: pm.Model, updated: Set[Any], point: NamedValues) -> None:
    """Look at what other steps must move. They never leave a start of zero density."""
    graph = factors.ModelGraph(model)
    rest = total_log_density(graph, [x for x in graph.factors if not graph.parents(x) & updated])
    if not np.isfinite(density_at(rest, {x: point[x.name] for x in graph.values})):
        model.check_start_vals(dict(point))  # It compiles, and has the last word.
    for value, prior in graph.priors.items():
        if value not in updated and value.dtype[0] == "i" and prior.kind.startswith(_MIXTURES):
            run.log.warning(_MAY_NOT_CROSS, prior.name)


def without_initval(model: pm.Model, overrides: dict[Any, Any] | None = None) -> set[str]:
    """Name the value variables whose start the user has left to PyMC."""
    initvals = model.rvs_to_initial_values | convert_str_to_rv_dict(model, overrides or {})
    return {model.rvs_to_values[rv].name for rv in model.free_RVs if initvals.get(rv) is None}


def chain_starts(
    model: pm.Model, detection: Detection, initvals: Initvals, rngs: Sequence[np.random.Generator]
) -> list[threads.Start]:
    """Start one chain for each generator, reading `initvals` as `pm.sample` does."""
    chains = len(rngs)
    seeds = [rng.integers(2**30) for rng in rngs]
    is_fixed = not any(isinstance(x, str | Variable) for x in model.rvs_to_initial_values.values())
    if initvals is None and is_fixed:
        points = [detection.initial_point] * chains  # PyMC's own way would compile a function.
    else:
        functions = make_initial_point_fns_per_chain(model=model, overrides=initvals, chains=chains)
        points = [function(seed) for function, seed in zip(functions, seeds, strict=True)]
    each = [initvals] * chains if initvals is None or isinstance(initvals, dict) else initvals
    return [
        start_at(detection.problem, point, without_initval(model, overrides), rng)
        for point, overrides, rng in zip(points, each, rngs, strict=True)
    ]
