"""From a PyMC model to the record, or to a refusal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.record import Problem
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.traversal import inputs_of
from pymc_polyagamma.graph.watcher import DataWatcher
from pymc_polyagamma.reading.building.checks import require_finite, shared_between_classes
from pymc_polyagamma.reading.building.imputation import Imputer
from pymc_polyagamma.reading.building.placement import Layout
from pymc_polyagamma.reading.building.scale_choice import choose_local_scales
from pymc_polyagamma.reading.building.system import Assembly
from pymc_polyagamma.reading.building.verification import Verifier
from pymc_polyagamma.reading.factors import ModelGraph
from pymc_polyagamma.reading.likelihoods.outcomes import Outcome
from pymc_polyagamma.reading.obstacles import ExcludedError, Obstacle
from pymc_polyagamma.reading.planning.plan import UNREACHED, Plan, Planner
from pymc_polyagamma.reading.planning.readings import read
from pymc_polyagamma.reading.priors.gaussian import is_gaussian

_NOT_NAMED = Obstacle("is not among the variables in vars=", "Add it there to have it updated.")
_EMPTY = Obstacle("has no elements", "Remove it from the model.")
_SHARED = Obstacle(
    "reaches more than one class of a softmax, which is Gaussian for only one class at a time",
    "Give each class its own coefficients, or leave it to the step that PyMC assigns.",
)
_MOST_LISTED = 8


@dataclass(frozen=True, eq=False)
class Likelihood:
    """An observed likelihood whose rows, of this `shape`, have ω ~ PG(`trials`, `logit`).

    The two tensors are in terms of value variables and the model's shared data, and broadcast to
    `shape`. For the families "categorical" and "multinomial", `logit` has a further axis of
    classes. The others are "bernoulli", "binomial", "negative_binomial" and "geometric".
    """

    name: str
    family: str
    shape: tuple[int, ...]
    logit: Variable
    trials: Variable


@dataclass(frozen=True, eq=False)
class Detection:
    """What `detect` found. `roles` and `left` are keyed by the names of the model's variables."""

    problem: Problem
    updated: list[Variable]
    roles: dict[str, str]
    left: dict[str, str]
    initial_point: dict[str, np.ndarray]
    imputers: tuple[Imputer, ...]
    data: DataWatcher
    likelihoods: tuple[Likelihood, ...]


@dataclass(frozen=True)
class Refusal:
    """Why the variables that were asked for cannot be updated, and the reason for each one left."""

    message: str
    left: dict[str, str]


def detect(model: pm.Model, vars: Any = None) -> Detection:
    """Read a model as a `Problem`.

    Parameters
    ----------
    model : pymc.Model
    vars : sequence of variables, optional
        The free variables to update, or their value variables. By default, all that qualify.

    Raises
    ------
    NotConjugateError
        If no variable qualifies, if one in `vars` does not, or if the data are impossible.
    """
    found = examine(model, vars)
    if isinstance(found, Refusal):
        raise NotConjugateError(found.message)
    return found


def examine(model: pm.Model, vars: Any) -> Detection | Refusal:
    """Do the work of `detect`, but return a refusal that concerns the variables."""
    graph = ModelGraph(model)
    named = None if vars is None else _named_values(vars, model)
    readings = [read(factor, graph) for factor in graph.factors]
    excluded = {x: _EMPTY for x in graph.values if not graph.dependence.point[x].size}
    excluded |= {x: _NOT_NAMED for x in graph.values if named is not None and x not in named}
    while True:  # Each round but the last excludes a variable that the plan had updated.
        plan = Planner(graph, readings, excluded).plan()
        refused = [value for value in plan.left if named is None or value in named]
        if not plan.blocks or (named and refused):
            if named:
                plan.left |= _parted_scales(refused, Planner(graph, readings, {}), plan, graph)
            return _refusal(plan, refused, bool(named), graph)
        try:
            return _build(plan, graph)
        except ExcludedError as error:
            excluded |= error.obstacles


def _named_values(variables: Any, model: pm.Model) -> list[Variable]:
    values = {rv: model.rvs_to_values[rv] for rv in model.free_RVs}
    values |= {value: value for value in values.values()}
    variables = [variables] if isinstance(variables, Variable | str) else list(variables)
    for variable in variables:
        if not isinstance(variable, Variable) or variable not in values:
            raise NotConjugateError(
                f"{variable!r} in vars= is not a free variable of this model. "
                "Pass the variables themselves, from the model that is being sampled."
            )
    return [values[variable] for variable in variables]


def _parted_scales(
    refused: Sequence[Variable], unrestricted: Planner, plan: Plan, graph: ModelGraph
) -> dict[Variable, Obstacle]:
    """Explain the scales that were named without any of the coefficients that they shape."""
    stranded = [x for x in refused if plan.left[x] is UNREACHED]
    found: dict[Variable, Obstacle] = {}
    for block in unrestricted.plan().blocks:
        unnamed = [graph.name(x) for x in block.coefficients if plan.left.get(x) is _NOT_NAMED]
        obstacle = Obstacle(
            "is a scale, which moves only with the coefficients that it shapes, and "
            f"{', '.join(map(repr, unnamed[:_MOST_LISTED]))} went to another step",
            "Give the scale to another step too, or give both to this one.",
        )
        found |= {x: obstacle for x in stranded if x in block.scales and unnamed}
    return found


def _refusal(plan: Plan, refused: Sequence[Variable], named: bool, graph: ModelGraph) -> Refusal:
    heading = "cannot update every variable in vars=" if named else "found no variable to update"
    # The Gaussian variables come first, since theirs are the obstacles to remove.
    refused = sorted(refused, key=lambda value: not is_gaussian(graph.priors[value]))
    lines = [f"- {graph.name(x)!r} {plan.left[x]}" for x in refused[:_MOST_LISTED]]
    if len(refused) > _MOST_LISTED:
        lines.append(f"- and {len(refused) - _MOST_LISTED} more, which explain(model) lists.")
    message = "\n".join([f"Pólya-Gamma sampling {heading}.", *lines])
    return Refusal(message, _reasons(plan, graph))


def _reasons(plan: Plan, graph: ModelGraph) -> dict[str, str]:
    return {graph.name(value): f"It {obstacle}" for value, obstacle in plan.left.items()}


def _build(plan: Plan, graph: ModelGraph) -> Detection:
    point = graph.dependence.point
    coefficients = [value for block in plan.blocks for value in block.coefficients]
    scales = [x for x in graph.values if any(x in block.scales for block in plan.blocks)]
    updated = coefficients + scales + plan.imputed
    layout = Layout(graph, updated)
    assemblies = [Assembly(block, plan.readings, graph, layout) for block in plan.blocks]
    local = choose_local_scales(scales, assemblies, graph)
    systems = tuple(assembly.system(local) for assembly in assemblies)
    imputers = tuple(Imputer(graph.priors[value], graph, layout) for value in plan.imputed)
    problem = Problem(tuple(layout.variables.values()), systems)

    for block, system in zip(plan.blocks, systems, strict=True):
        if len(shared := shared_between_classes(system)):
            culprits = [x for x in coefficients if np.isin(layout.positions([x]), shared).any()]
            raise ExcludedError(culprits, _SHARED)
        require_finite(problem, system, layout.state(point))
        Verifier(system, block, plan.readings, graph, layout).verify()

    shapes = {x.name: x.shape for assembly in assemblies for x in assembly.likelihoods}
    tensors = [x.point for x in graph.factors]
    tensors += [y for x in graph.factors if x.op is not None for y in inputs_of(x.distribution)]
    return Detection(
        problem=problem,
        updated=updated,
        roles=_roles(plan, local, graph),
        left=_reasons(plan, graph),
        initial_point={value.name: point[value].copy() for value in graph.values},
        imputers=imputers,
        data=DataWatcher(tensors),
        likelihoods=tuple(
            _likelihood(x.factor.name, x.outcome, shapes[x.factor.name])
            for x in plan.readings
            if x.outcome and x.factor.value is None and x.factor.name in shapes
        ),
    )


def _likelihood(name: str, outcome: Outcome, shape: tuple[int, ...]) -> Likelihood:
    logit, trials = outcome.logit, outcome.trials
    if outcome.dispersion is not None:
        logit, trials = logit - outcome.log_dispersion, trials + outcome.dispersion
    return Likelihood(name, outcome.family, shape, logit, trials)


def _roles(plan: Plan, local: Sequence[Variable], graph: ModelGraph) -> dict[str, str]:
    roles = dict.fromkeys(plan.imputed, "Missing outcome, integrated out and drawn exactly.")
    for number, block in enumerate(plan.blocks, 1):
        which = f"block {number}" if len(plan.blocks) > 1 else "one block"
        roles |= dict.fromkeys(block.coefficients, f"Gaussian given ω, and drawn in {which}.")
        roles |= dict.fromkeys(block.scales, "Shapes the coefficients, and moves with them.")
    roles |= dict.fromkeys(local, "Local scales, whose elements all move at once.")
    return {graph.name(value): roles[value] for value in graph.values if value in roles}
