"""Build the record's `System` for one block of a plan, and choose how each part of θ moves."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_polyagamma.core import record
from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.record import NO_COEFFICIENT, NO_OWNER, LocalScales, System
from pymc_polyagamma.core.state import Integers, LengthsAndAngles
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.frozen import FrozenGraph
from pymc_polyagamma.graph.function import GraphValues, NoGradientError
from pymc_polyagamma.graph.ownership import SEVERAL, owners
from pymc_polyagamma.reading.building.compaction import LikelihoodDraft, compact, draft_likelihood
from pymc_polyagamma.reading.building.placement import Layout
from pymc_polyagamma.reading.concentration import steady_density
from pymc_polyagamma.reading.factors import ModelGraph
from pymc_polyagamma.reading.obstacles import ExcludedError, Obstacle
from pymc_polyagamma.reading.planning.plan import Plan, PlannedBlock, is_continuous
from pymc_polyagamma.reading.planning.readings import Reading
from pymc_polyagamma.reading.priors.whitening import GaussianDraft, draft_gaussian

_PROBES = (-3.0, 3.0)
_MOST_DENSE_PARAMETERS = 300  # A dense metric costs their square, and its tuning their cube.
_LONGEST_SHARED_VECTOR = 8
# Random-walk moves slow down in proportion to their dimension, so larger scales go by gradients.
_LONGEST_WALK, _MOST_WALKING = 10, 32
_LONGEST_WALK_BESIDE_GRADIENTS = 3
_MOST_SINGLE_FLIPS = 256  # Each costs a factorisation.
_REACH = 30
_TOO_MANY = Obstacle(
    f"is among more than {_MOST_WALKING} elements that shape the coefficients jointly, and "
    "boost=False moves none by gradients",
    "Leave `boost` at its default, or leave it to the step that PyMC assigns.",
)


def stays_valid(tensors: Sequence[Variable], vector: Variable, dependence: Dependence) -> bool:
    """Tell whether `vector` can range freely: one invalid element would hold back the rest."""
    start = dependence.point[vector]
    for step in _PROBES:
        probe = (
            start + step * (1 + abs(start)) if start.dtype.kind == "f" else 0 * start + (step > 0)
        )
        results = evaluate(tensors, dependence.point | {vector: probe})
        if not all(np.isfinite(result).all() for result in results):
            return False
    return True


def is_separable(system: System, owner: Indices) -> bool:
    """Check the conditions that `LocalScales` states, given the owner of each value."""
    if (owner == SEVERAL).any():
        return False
    is_given = np.zeros(system.effects.size, bool)
    for given in (x for rows in system.likelihoods for x in rows.givens):
        is_given[given.columns()] = True
    if (owner[system.effects.value[is_given[system.effects.effect]]] != NO_OWNER).any():
        return False
    # Each element must be able to move, and leave the likelihood as it is.
    effects = system.effects
    in_likelihood = np.zeros(effects.size, bool)
    for predictor in (x for rows in system.likelihoods for x in rows.predictors):
        in_likelihood[predictor.columns()] = True
    seen = in_likelihood[effects.effect]
    owned = seen & (owner[effects.value] != NO_OWNER)
    coefficients = effects.coefficient[owned]
    uses = np.bincount(effects.coefficient[seen] + 1, minlength=system.size + 1)[1:]
    is_alone = np.bincount(effects.effect)[effects.effect[owned]] == 1
    if (coefficients == NO_COEFFICIENT).any() or not (is_alone & (uses[coefficients] == 1)).all():
        return False
    coefficient_owner = np.full(system.size + 1, NO_OWNER)  # The last is NO_COEFFICIENT's.
    coefficient_owner[coefficients] = owner[effects.value[owned]]
    entry_owners = np.concatenate([owner[effects.value], coefficient_owner[effects.coefficient]])
    effect_owner = _common(np.tile(effects.effect, 2), entry_owners, effects.size)
    return all(_has_one_owner_a_row(rows, effect_owner, owner) for rows in system.gaussian)


def _has_one_owner_a_row(
    gaussian: record.GaussianRows, effect_owner: Indices, owner: Indices
) -> bool:
    rows = gaussian.residual
    owned = tuple((x, matrix) for x, matrix in rows.dense if (effect_owner[x] != NO_OWNER).any())
    entries = replace(rows, dense=owned).to_sparse(len(effect_owner)).tocoo()
    row = np.concatenate([entries.row, np.arange(len(rows))])
    found = np.concatenate([effect_owner[entries.col], owner[gaussian.weight_value]])
    return not (_common(row, found, len(rows)) == SEVERAL).any()


def _common(group: np.ndarray, owner: np.ndarray, size: int) -> Indices:
    """Return the one owner among the members of each group, or `NO_OWNER`, or `SEVERAL`."""
    group, owner = group[owner != NO_OWNER], owner[owner != NO_OWNER]
    common = np.full(size, NO_OWNER)
    common[group] = owner
    common[group[common[group] != owner]] = SEVERAL
    return common


@dataclass(frozen=True)
class Roles:
    """The parts of θ, as `System` describes them."""

    scales: Sequence[Variable]
    local: Sequence[Variable]
    parameters: Sequence[Variable]
    indicators: Sequence[Variable]
    integers: Sequence[Variable] = ()


class SystemBuilder:
    """The rows of one block, which are built once, and its `system` for any choice of roles."""

    def __init__(
        self, block: PlannedBlock, readings: Sequence[Reading], graph: ModelGraph, layout: Layout
    ) -> None:
        self.block, self._graph, self._layout = block, graph, layout
        self._dependence, self._moving = graph.dependence, [*block.theta, *block.guests]
        self.outcomes = [(x, outcome) for x in block.readings for outcome in x.outcomes]
        affine = [x for _, outcome in self.outcomes for x in outcome.predictors]
        affine += [part.residual for x in block.readings for part in x.residuals or ()]
        linear = layout.linearizer(block.coefficients, affine)
        self.likelihoods: list[LikelihoodDraft] = []
        gaussian: list[GaussianDraft] = []
        terms: list[Variable] = []
        for x in block.readings:
            with x.factor.evaluating():
                for outcome in x.outcomes:
                    self.likelihoods.append(draft_likelihood(x.factor, outcome, linear))
                    if outcome.log_terms and self._moving:
                        terms += outcome.log_terms(linear.values, self.likelihoods[-1].shape)
                gaussian += [draft_gaussian(x.factor, part, linear) for part in x.residuals or ()]
            terms += x.row_wise.checks if x.row_wise else []
        span = layout.span(block.coefficients)
        self._system, used = compact(self.likelihoods, gaussian, linear, span)
        self._pieces = linear.values.pieces(used[1:])
        terms += [term for draft in gaussian for term in draft.log_terms]
        terms += [term for reading in readings for term in self._density_terms(reading)]
        self._log_terms = [x.astype("float64") for x in terms if self._has(x, self._moving)]

    def separates(self, vector: Variable) -> bool:
        """Tell whether a scale can be one of the system's `LocalScales`."""
        arguments = self._outputs([vector])[0], vector, self._dependence
        return is_separable(self._system, owners(*arguments)) and stays_valid(*arguments)

    def system(self, roles: Roles, is_host: bool) -> System:
        """Return the system. Only the host's has parameters and indicators."""
        block, indices, dependence = self.block, self._layout.indices, self._dependence
        local = [value for value in roles.local if value in block.scales]
        outputs, log_terms = self._outputs(local)
        if len(outputs) == 1 and not self._moving:
            return self._system
        parameters, integers = (roles.parameters, roles.integers) if is_host else ([], [])
        parents = dependence.parents(*outputs).union(self._moving)
        inputs = [value for value in self._graph.values if value in parents]
        sizes = list(map(dependence.size, outputs))
        totals = np.cumsum([0, *map(dependence.size, parameters)])
        system = replace(
            self._system,
            scales=indices(x for x in block.scales if x in roles.scales),
            local_scales=tuple(
                LocalScales(indices([x]), owners(outputs, x, dependence), not is_continuous(x))
                for x in local
            ),
            parameters=indices(parameters),
            dense_parameters=int(totals[totals <= _MOST_DENSE_PARAMETERS][-1]),
            angles=self._layout.angles,
            indicators=indices(roles.indicators if is_host else []),
            integers=indices(integers),
            reaches=np.repeat(
                list(map(self._reach, integers)), list(map(dependence.size, integers))
            ),
        )
        try:
            graph = FrozenGraph(outputs, inputs, dependence)
            function = GraphValues(graph, sizes, bool(parameters))
        except NoGradientError:
            cause = Obstacle("would move by gradients, but its density has none")
            raise ExcludedError(parameters, cause) from None
        log_size = sum(sizes[len(sizes) - log_terms :])
        values = record.Values(sum(sizes), indices(inputs), log_size, function)
        return replace(system, values=values)

    def _reach(self, value: Variable) -> float:
        """Return the width of a discrete variable's support, or a guess if that has no end."""
        support = self._dependence.ranges[self._graph.priors[value].point]
        far = _REACH + 2 * float(self._dependence.point[value].max() - support.low)
        return min(support.high - support.low + 1, far)

    def _has(self, tensor: Variable, values: Sequence[Variable]) -> bool:
        return not self._dependence.parents(tensor).isdisjoint(values)

    def _outputs(self, local: Sequence[Variable]) -> tuple[list[Variable], int]:
        """Return the tensors that hold the values, and how many are log terms."""
        terms = [x.ravel() for x in self._log_terms if self._has(x, local)]
        if shared := [x.sum() for x in self._log_terms if not self._has(x, local)]:
            terms.append(sum(shared[1:], shared[0]))
        return [pt.constant(1.0, dtype="float64"), *self._pieces, *terms], len(terms)

    def _density_terms(self, reading: Reading) -> list[Variable]:
        """Return whatever a factor adds to the density of θ, besides its rows."""
        factor, own = reading.factor, reading.parents.intersection(self._moving)
        if not own:
            return []
        terms = [] if factor.jacobian is None else [factor.jacobian]
        if isinstance(
            chart := self._dependence.charts.get(factor.value), LengthsAndAngles | Integers
        ):
            terms.append(chart.log_jacobian(pt.flatten(factor.value), pt))
        if reading in self.block.readings:
            return terms
        try:
            if not self._dependence.is_random(reading.logp):
                return [steady_density(reading.logp, factor, self._dependence), *terms]
        except (NotImplementedError, TypeError, ValueError):
            pass
        cause = f"is in {factor.description}, whose density we cannot evaluate alone"
        raise ExcludedError(own, Obstacle(cause))


def choose_roles(
    plan: Plan, builders: Sequence[SystemBuilder], graph: ModelGraph, needs_omega: bool
) -> Roles:
    """Return the roles, or raise `ExcludedError` for variables that would move too slowly."""
    theta = plan.host.theta
    sizes = {value: graph.dependence.point[value].size for value in theta + plan.host.guests}
    integers = [x for x in theta if isinstance(graph.dependence.charts.get(x), Integers)]
    shaping = [x for x in theta if x not in integers and any(x in y.scales for y in plan.blocks)]
    local = [
        value
        for value in shaping
        if sizes[value] > _LONGEST_SHARED_VECTOR
        and all(x.separates(value) for x in builders if value in x.block.scales)
    ]
    indicators = [x for x in theta if not is_continuous(x) and x not in {*local, *integers}]
    if many := [x for x in indicators + integers if sizes[x] > _MOST_SINGLE_FLIPS]:
        cause = (
            "is a long discrete vector whose elements own neither a coefficient nor a few rows each"
        )
        raise ExcludedError(many, Obstacle(cause, "The step that PyMC assigns will update it."))
    continuous = [x for x in theta if is_continuous(x) and x not in local]

    def smallest(values: Iterable[Variable], longest: int) -> list[Variable]:
        ordered = sorted((x for x in values if sizes[x] <= longest), key=sizes.__getitem__)
        return ordered[: int(np.sum(np.cumsum([sizes[x] for x in ordered]) <= _MOST_WALKING))]

    if needs_omega:
        scales = smallest(continuous, _MOST_WALKING)
        if excess := [x for x in continuous if x not in scales]:
            raise ExcludedError(excess, _TOO_MANY)
        return Roles(scales, local, [], [])
    # A covariance moves in parts, so it counts by its rows.
    is_root = {x: isinstance(graph.dependence.charts.get(x), LengthsAndAngles) for x in continuous}
    sizes |= {x: math.isqrt(2 * sizes[x]) for x in continuous if is_root[x]}
    spreads = {x for each in plan.readings if each.factor.value is None for x in each.shaping}
    walking = (x for x in continuous if x in shaping and not (is_root[x] and x in spreads))
    scales = smallest(walking, _LONGEST_WALK)
    if len(scales) < len(continuous):
        # Gradients then come free, and only a funnel needs a move that carries the coefficients.
        for moved in (x for x in continuous if x not in scales):
            spreads |= graph.parents(graph.priors[moved])
        scales = smallest((x for x in scales if x not in spreads), _LONGEST_WALK_BESIDE_GRADIENTS)
    parameters = [x for x in continuous if x not in scales] + plan.host.guests
    return Roles(scales, local, sorted(parameters, key=sizes.__getitem__), indicators, integers)
