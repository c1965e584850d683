"""From a PyMC model to the record, or to a refusal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_polyagamma.core import plain_density, record
from pymc_polyagamma.errors import NotConjugateError, before_first_draw
from pymc_polyagamma.graph.traversal import inputs_of
from pymc_polyagamma.graph.watcher import DataWatcher
from pymc_polyagamma.reading.building import audit, imputation, placement
from pymc_polyagamma.reading.building.audit import Audit
from pymc_polyagamma.reading.building.system import Roles, SystemBuilder, choose_roles
from pymc_polyagamma.reading.factors import ModelGraph
from pymc_polyagamma.reading.obstacles import ExcludedError, Obstacle
from pymc_polyagamma.reading.planning.latents import read_model
from pymc_polyagamma.reading.planning.plan import Plan, Planner, is_continuous
from pymc_polyagamma.reading.priors.gaussian import is_gaussian

_NOT_NAMED = Obstacle("is not among the variables in vars=", "Add it there to have it updated.")
_EMPTY = Obstacle("has no elements", "Remove it from the model.")
_SHARED = Obstacle(
    "reaches more than one class of a softmax, which is Gaussian for only one class at a time",
    "Leave `boost` at its default, or give each class its own coefficients.",
)
_MOST_LISTED = 8


@dataclass(frozen=True, eq=False)
class Detection:
    """What `detect` found. `roles`, `left` and `likelihoods` have words for each name."""

    problem: record.Problem
    updated: list[Variable]
    roles: dict[str, str]
    left: dict[str, str]
    initial_point: dict[str, np.ndarray]
    imputers: tuple[imputation.Imputer, ...]
    audit: Audit
    data: DataWatcher
    likelihoods: dict[str, str]


class RefusalError(NotConjugateError):
    """The variables that were asked for cannot be updated. `left` has the reason for each."""

    left: dict[str, str]


@before_first_draw()
def detect(
    model: pm.Model,
    vars: Any = None,
    needs_omega: bool = False,
    hides_variances: bool = True,
    needs_start: bool = True,
    needs_discrete: bool = False,
) -> Detection:
    """Read a model, or its `ModelGraph`, as a `Problem` for some `vars` or all that qualify.

    With `needs_omega`, it takes only what the published sampler can. With `hides_variances`,
    Student's t, Cauchy and Laplace variables may be coefficients. It raises `NotConjugateError` if
    no variable qualifies or one in `vars` does not, if it `needs_start` and finds no point of
    positive density, or if it `needs_discrete` outcomes and there are none.
    """
    graph = model if isinstance(model, ModelGraph) else ModelGraph(model)
    named = None if vars is None else _named_values(vars, model)
    excluded = {x: _EMPTY for x in graph.values if not graph.dependence.point[x].size}
    excluded |= {x: _NOT_NAMED for x in graph.values if named is not None and x not in named}
    readings, latents = read_model(graph, excluded, needs_omega, hides_variances)
    if needs_discrete and not any(reading.is_discrete for reading in readings):
        raise NotConjugateError("The model has no discrete outcome.")
    while True:  # Each round but the last excludes a variable that the plan had updated.
        plan = Planner(graph, readings, latents, excluded, needs_omega).plan()
        refused = [value for value in plan.left if named is None or value in named]
        if not plan.blocks or (named and refused):
            raise _refusal(plan, refused, bool(named), graph)
        try:
            return _build(plan, graph, needs_omega, needs_start, is_plain=not hides_variances)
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


def _refusal(plan: Plan, refused: Sequence[Variable], named: bool, graph: ModelGraph) -> Exception:
    heading = "cannot update every variable in vars=" if named else "found no variable to update"
    # The Gaussian variables come first, since theirs are the obstacles to remove.
    refused = sorted(refused, key=lambda value: not is_gaussian(graph.priors[value]))
    lines = [f"- {graph.name(x)!r} {plan.left[x]}" for x in refused[:_MOST_LISTED]]
    if len(refused) > _MOST_LISTED:
        lines.append(f"- and {len(refused) - _MOST_LISTED} more, which explain(model) lists.")
    error = RefusalError("\n".join([f"Pólya-Gamma sampling {heading}.", *lines]))
    error.left = _reasons(plan, graph)
    return error


def _reasons(plan: Plan, graph: ModelGraph) -> dict[str, str]:
    return {graph.name(value): f"It {obstacle}" for value, obstacle in plan.left.items()}


def _build(
    plan: Plan, graph: ModelGraph, needs_omega: bool, needs_start: bool, is_plain: bool
) -> Detection:
    point = graph.dependence.point
    for value in (x.prior.value for x in plan.latents):  # No chain reads their starts.
        point[value] = np.array(np.nan_to_num(point[value], posinf=0, neginf=0))
    coefficients = [value for block in plan.blocks for value in block.coefficients]
    updated = coefficients + plan.host.theta + [latent.prior.value for latent in plan.latents]
    layout = placement.Layout(graph, updated, is_plain, plan.host.theta)
    builders = [SystemBuilder(block, plan.readings, graph, layout) for block in plan.blocks]
    roles = choose_roles(plan, builders, graph, needs_omega)
    systems = tuple(x.system(roles, x.block is plan.host) for x in builders)
    imputers = tuple(imputation.Imputer(latent, graph, layout) for latent in plan.latents)
    problem, start = record.Problem(tuple(layout.variables.values()), systems), layout.state(point)
    start = _valid_start(problem, builders, start, needs_start)

    for builder, system in zip(builders, systems, strict=True):
        if needs_omega and len(shared := audit.shared_between_classes(system)):
            culprits = [x for x in coefficients if np.isin(layout.indices([x]), shared).any()]
            raise ExcludedError(culprits, _SHARED)
        if builder.block is plan.host:
            flat = layout.indices(_flat_parameters(plan, graph))
            audit.require_falling(system, start, flat, problem)
    auditor = Audit(graph, problem, imputers)
    auditor.require_agreement_near(start)

    tensors = [x.point for x in graph.factors]
    tensors += [y for x in graph.factors if x.op is not None for y in inputs_of(x.distribution)]
    return Detection(
        problem=problem,
        updated=updated,
        roles=_describe(plan, roles, graph),
        left=_reasons(plan, graph),
        initial_point={value.name: point[value].copy() for value in graph.values},
        imputers=imputers,
        audit=auditor,
        data=DataWatcher(tensors),
        likelihoods=_likelihoods(builders, graph),
    )


def _valid_start(
    problem: record.Problem, builders: Sequence[SystemBuilder], start: np.ndarray, is_needed: bool
) -> np.ndarray:
    """Look for a state of positive density, or else say which row is at fault."""
    pairs = list(zip(problem.systems, builders, strict=True))

    def require_finite_data() -> None:
        for system, builder in pairs:
            audit.require_finite(problem, system, start, [x.rows for _, x in builder.outcomes])

    if all(np.isfinite(system.values_at(start)).all() for system in problem.systems):
        require_finite_data()
        if problem.has_concave_coefficients:  # Its families allow any predictor.
            return start
    start, is_possible = plain_density.feasible_state(problem, start, np.random.default_rng(0))
    if is_possible or not is_needed:
        return start
    require_finite_data()
    for system, builder in pairs:
        for (reading, outcome), rows in zip(builder.outcomes, system.likelihoods, strict=True):
            if outcome.rows is not None:
                audit.require_possible(system, rows, start, reading.factor, outcome.rows)
    raise plain_density.no_start(problem)


def _flat_parameters(plan: Plan, graph: ModelGraph) -> list[Variable]:
    """List the Flat variables that are neither coefficients nor their scales."""
    scales = {x for block in plan.blocks for x in block.scales}
    return [x for x in plan.host.theta if graph.priors[x].kind == "Flat" and x not in scales]


def _likelihoods(builders: Sequence[SystemBuilder], graph: ModelGraph) -> dict[str, str]:
    found = {}
    for builder in builders:
        for (reading, _), draft in zip(builder.outcomes, builder.likelihoods, strict=True):
            factor, shape = reading.factor, draft.shape
            if factor.stands_for:
                shape = graph.dependence.shape(factor.stands_for.logp)
            elif reading.row_wise:
                shape = graph.dependence.shape(reading.row_wise.term)
            if factor.is_observed:
                found[factor.name] = f"{factor.kind}, {np.prod(shape, dtype=int):,} rows."
    return found


def _describe(plan: Plan, roles: Roles, graph: ModelGraph) -> dict[str, str]:
    words = dict.fromkeys(roles.parameters, "Moves by gradients, together with the coefficients.")
    words |= dict.fromkeys(roles.scales, "Shapes the coefficients, and moves with them.")
    words |= dict.fromkeys(roles.local, "Local scales, whose elements all move at once.")
    binary = [x for x in (*roles.indicators, *roles.local) if not is_continuous(x)]
    words |= dict.fromkeys(binary, "Indicators, which flip together with their coefficients.")
    words |= dict.fromkeys(roles.integers, "Whole numbers, which jump with the coefficients.")
    for latent in plan.latents:
        if latent.marginal:
            kind = "Conjugate, so integrated" if latent.prior.transform else "Latent state, summed"
        else:
            is_missing = latent.prior.name.endswith("_unobserved")
            kind = "Missing outcome, integrated" if is_missing else "Reaches no data, so integrated"
        words[latent.prior.value] = f"{kind} out and drawn exactly."
    for number, block in enumerate(plan.blocks, 1):
        which = f"block {number}" if len(plan.blocks) > 1 else "one block"
        words |= dict.fromkeys(block.coefficients, f"Gaussian coefficients, drawn in {which}.")
        heavy = {x.factor.value for x in block.readings if x.is_heavy} & {*block.coefficients}
        words |= dict.fromkeys(heavy, f"Gaussian given hidden variances, and drawn in {which}.")
    return {graph.name(value): words[value] for value in graph.values if value in words}
