"""What every driver does when its chains have ended: the checks, and the warnings."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.scalar as ps
from pymc.stats.convergence import SamplerWarning, WarningType
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.arrays import Matrix
from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.core.chains.scouting import mode_advice
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.traversal import inputs_of, postorder, scalar_op_of
from pymc_polyagamma.reading.building.audit import Audit, Point
from pymc_polyagamma.reading.concentration import steady_density
from pymc_polyagamma.reading.factors import Factor, ModelGraph
from pymc_polyagamma.reading.priors.gaussian import is_gaussian
from pymc_polyagamma.running import run, threads

_MOST_DRAWS, _MOST_NUMBERS = 1000, 1e6  # Of one chain, that the checks look at.
_FEWEST_POINTS, _MOST_POINTS, _BUDGET = 2, 8, 2e6  # The last, in counted operations of ours.
VariableValues = Mapping[Variable, np.ndarray]

_LARGEST_ARGUMENT = 1e13  # Its log Γ is 3e14, which is rounded to a multiple of 0.06.


def review(
    audit: Audit, sampler: Sampler, chains: list[Matrix], impossible: list[Matrix], draws: int
) -> str | None:
    """Check some states of each chain of so many `draws`, and log any warning of modes.

    Returns any difference between the two densities. The driver must then raise a
    `DensityMismatchError`, once there is a result to go with it.
    """
    most = max(50, min(_MOST_DRAWS, int(_MOST_NUMBERS / sampler.problem.size)))
    chains = [states[:: -(-len(states) // most)] for states in chains]
    cost = len(chains) * (draws * sampler.cost + sampler.tuning_cost * sampler.reports_lp)
    try:
        with threads.one_blas_thread(), np.errstate(all="ignore"):
            found, points = compare(audit, sampler, np.vstack(chains), np.vstack(impossible))
            if found:
                return found
            if advice := noise_advice(audit.graph, audit.factors, [x.values for x in points]):
                run.log.warning("%s", advice)
            if advice := mode_advice(sampler, chains, cost, np.random.default_rng(0)):
                run.log.warning("%s", advice)
    except (Exception, KeyboardInterrupt) as error:  # The draws must not be lost.
        run.log.warning("The checks after the run did not finish (%r).", error)
    return None


def compare(
    audit: Audit, sampler: Sampler, draws: Matrix, impossible: Matrix
) -> tuple[str | None, list[Point]]:
    """Audit the compiled density at extreme draws, and at the nearest `impossible` proposals.

    Returns any difference, and the draws that were looked at.
    """
    count = int(np.clip(_BUDGET / sampler.density_cost, _FEWEST_POINTS, _MOST_POINTS))
    impossible = impossible[np.isfinite(impossible).all(axis=1)]
    impossible = impossible[np.argsort(_deviations(impossible, draws).max(axis=1))[:count]]
    chosen, problem, seen = _typical_and_extreme(draws, count), sampler.problem, list[Point]()
    for number, system in enumerate(problem.systems):
        log_density, states = sampler.log_density_of(number), np.tile(chosen[0], (len(chosen), 1))
        states[:, system.indices] = chosen[:, system.indices]
        points = list(map(audit.point, states, log_density(states)))
        own = impossible[~np.isfinite(log_density(impossible))]
        found = audit.difference(points + [audit.point(state, -np.inf) for state in own])
        # Beside another system, only the first state is wholly a draw.
        whole = points if number == problem.complete_system else points[:1]
        if not np.isfinite([point.ours for point in whole]).all():
            found = "the density that was sampled is zero at a draw"
        if found:
            return f"For {problem.names(system.indices)}, {found}.", seen
        seen += points
    return None, seen


def _deviations(states: Matrix, draws: Matrix) -> Matrix:
    return np.nan_to_num(abs(states - draws.mean(axis=0)) / draws.std(axis=0), posinf=0)


def _typical_and_extreme(draws: Matrix, count: int) -> Matrix:
    """Return the most central draw, and the two ends of the elements that stray the farthest."""
    deviations = _deviations(draws, draws)
    elements = draws[:, np.argsort(-deviations.max(axis=0))[: count // 2]]
    ends = np.unique([elements.argmin(axis=0), elements.argmax(axis=0)])
    return draws[[deviations.max(axis=1).argmin(), *ends]]


def in_our_terms(warnings: Sequence[SamplerWarning]) -> list[SamplerWarning]:
    """Name the variable in PyMC's warnings. Divergences are for each chain's advice to judge."""
    kept = (each for each in warnings if each.kind != WarningType.DIVERGENCES)
    return [dataclasses.replace(each, message=_with_name(each)) for each in kept]


def _with_name(warning: SamplerWarning) -> str:
    if warning.kind != WarningType.CONVERGENCE or warning.extra is None:
        return warning.message
    sign = 1 if "rhat statistic" in warning.message else -1
    worst = {name: float((sign * x).max()) for name, x in warning.extra.data_vars.items()}
    name = max(worst, key=lambda name: np.nan_to_num(worst[name], nan=-np.inf))
    return f"{warning.message}. The worst is {name!r}, at {abs(worst[name]):.3g}."


def noise_advice(
    graph: ModelGraph, factors: Sequence[Factor], points: Sequence[VariableValues]
) -> str | None:
    """Name a factor with a log Γ that no rewrite knew, and that is rounding noise at some draw."""
    dependence = graph.dependence
    for factor in itertools.filterfalse(is_gaussian, factors):
        density = factor.logp
        operands = [inputs_of(x)[0] for x in postorder([density]) if _is_log_gamma(x, dependence)]
        for point in points if operands else ():
            if not any(np.any(x > _LARGEST_ARGUMENT) for x in evaluate(operands, point)):
                continue
            if _uses_vast(steady_density(density, factor, dependence), point, dependence):
                names = sorted(repr(graph.name(x)) for x in dependence.parents(*operands))
                return (
                    f"At some draws, {factor.description} takes `gammaln` of a number above "
                    f"{_LARGEST_ARGUMENT:g}. Its density is then rounding noise, so the posterior "
                    f"may be wrong. Keep that number smaller, by the prior of {', '.join(names)}."
                )
    return None


def _is_log_gamma(x: Variable, dependence: Dependence) -> bool:
    return isinstance(scalar_op_of(x), ps.GammaLn) and not dependence.is_constant(x)


def _uses_vast(density: Variable, point: VariableValues, dependence: Dependence) -> bool:
    """Tell whether a vast log Γ reaches the density, through the branches that are taken."""
    own = [x for x in postorder([density]) if _is_log_gamma(x, dependence)]
    is_vast = [x > _LARGEST_ARGUMENT for x in evaluate([inputs_of(x)[0] for x in own], point)]
    spoilt = (np.where(*x) for x in zip(is_vast, itertools.repeat(np.nan), evaluate(own, point)))
    return bool(np.isnan(evaluate(density, {**point, **dict(zip(own, spoilt, strict=True))})).any())
