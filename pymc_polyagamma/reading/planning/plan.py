"""Decide who updates what: which variables are coefficients, scales, imputed, or left."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from pytensor.graph.basic import Variable

from pymc_polyagamma.graph.traversal import has_named_dims
from pymc_polyagamma.reading.factors import ModelGraph
from pymc_polyagamma.reading.likelihoods.outcomes import is_outcome
from pymc_polyagamma.reading.obstacles import Obstacle
from pymc_polyagamma.reading.planning.readings import Reading
from pymc_polyagamma.reading.priors.gaussian import is_gaussian

_DISCRETE = Obstacle("is discrete", "The step that PyMC assigns will update it.")
UNREACHED = Obstacle(
    "reaches no Bernoulli, Binomial, NegativeBinomial, Geometric, Categorical or Multinomial "
    "likelihood that has coefficients of ours"
)


@dataclass
class Block:
    """Coefficients that are jointly Gaussian, the factors that they are in, and their scales."""

    coefficients: list[Variable]
    readings: list[Reading]
    scales: list[Variable] = field(default_factory=list)


@dataclass
class Plan:
    """`readings` are the factors that remain once the `imputed` variables are integrated out."""

    readings: list[Reading]
    blocks: list[Block]
    imputed: list[Variable]
    left: dict[Variable, Obstacle]


class Planner:
    """Makes the plan for a model, given the variables that must be left whatever they are."""

    def __init__(
        self, graph: ModelGraph, readings: Sequence[Reading], excluded: Mapping[Variable, Obstacle]
    ) -> None:
        self._graph = graph
        self._excluded = excluded
        self._priors = {x.factor.value: x for x in readings if x.factor.value is not None}
        read = {value for x in readings for value in x.parents - {x.factor.value}}
        self._unread = [
            value
            for value, prior in self._priors.items()
            if value not in read and value not in excluded and _is_missing_outcome(prior)
        ]
        self._readings = [x for x in readings if x.factor.value not in self._unread]
        self._uses: dict[Variable, list[Reading]] = {value: [] for value in graph.values}
        self._obstacles: dict[Variable, Obstacle] = {}
        for reading in self._readings:
            self._obstacles = reading.obstacles | self._obstacles
            for value in reading.parents:
                self._uses[value].append(reading)
        self._obstacles |= excluded

    def plan(self) -> Plan:
        blocks = [
            Block(members, [x for x in self._readings if not x.parents.isdisjoint(members)])
            for members in self._partition()
        ]
        coefficients = {value for block in blocks for value in block.coefficients}
        scales = self._choose_scales(blocks, coefficients)
        updated = coefficients | scales
        imputed = [value for value in self._unread if self._priors[value].parents & updated]
        left = {
            value: self._reason(value)
            for value in self._graph.values
            if value not in updated and value not in imputed
        }
        return Plan(self._readings, blocks, imputed, left)

    def _reason(self, value: Variable) -> Obstacle:
        """Return the obstacle that tells the user most about a variable that is left."""
        if not _is_continuous(value):
            return self._excluded.get(value, _DISCRETE)
        prior = self._priors[value]
        obstacle = self._obstacles.get(value, UNREACHED)
        is_in_predictor = any(x.outcome is not None for x in self._uses[value])
        if (
            is_in_predictor
            or obstacle is not prior.obstacles.get(value)
            or is_gaussian(prior.factor)
        ):
            return obstacle
        # It could never have been a coefficient, so its prior is beside the point.
        unread = (x for x in self._uses[value] if x.outcome is None and x.residuals is None)
        return next((x.obstacles[value] for x in unread if x is not prior), UNREACHED)

    def _partition(self) -> list[list[Variable]]:
        """Spread from the likelihoods to the Gaussian variables, keeping rivals apart."""
        rivals: dict[Variable, set[Variable]] = {value: set() for value in self._graph.values}
        for left, right in (pair for x in self._readings for pair in x.products):
            for side, other in ((left, right), (right, left)):
                for value in side:
                    rivals[value] |= other
        blocks: list[set[Variable]] = []
        likelihoods = (x for x in self._readings if x.outcome is not None)
        reached = self._free(value for x in likelihoods for value in x.parents)
        for value in reached:
            if all(rivals[value] & block for block in blocks):
                blocks.append(set())
            next(block for block in blocks if not rivals[value] & block).add(value)
        placed = set(reached)
        for block in blocks:
            queue = self._free(block)
            for member in queue:
                for value in self._neighbours(member):
                    if value not in placed and not rivals[value] & block:
                        block.add(value)
                        placed.add(value)
                        queue.append(value)
        return [self._free(block) for block in blocks]

    def _neighbours(self, member: Variable) -> list[Variable]:
        """Return the variables in a coefficient's prior, or beside it in a Normal likelihood."""
        own = (x for x in self._uses[member] if x.factor.value in (member, None))
        return self._free(value for x in own if x.residuals is not None for value in x.parents)

    def _free(self, values: Iterable[Variable]) -> list[Variable]:
        """Return, in the model's order, those that nothing stops from being coefficients."""
        wanted = set(values).difference(self._obstacles)
        return [value for value in self._graph.values if value in wanted]

    def _choose_scales(self, blocks: Sequence[Block], coefficients: set[Variable]) -> set[Variable]:
        shaping = [self._with_hyperpriors(_shaping(block), coefficients) for block in blocks]
        scales = set().union(*shaping)
        rows = {reading for block in blocks for reading in block.readings}
        while True:  # Each round but the last removes a scale.
            ours = {self._priors[value] for value in scales | coefficients}
            ours |= {x for x in rows if x.outcome is not None or x.factor.value is None}
            found = {x: self._scale_obstacle(x, ours) for x in scales}
            refused = {value: obstacle for value, obstacle in found.items() if obstacle}
            if not refused:
                break
            self._obstacles |= refused
            scales -= refused.keys()
        for block, candidates in zip(blocks, shaping, strict=True):
            block.scales = [x for x in self._graph.values if x in scales and x in candidates]
        return scales

    def _with_hyperpriors(
        self, values: set[Variable], coefficients: set[Variable]
    ) -> set[Variable]:
        queue = list(values - coefficients)
        for value in queue:
            queue += self._priors[value].parents.difference(coefficients, queue)
        return set(queue)

    def _scale_obstacle(self, value: Variable, ours: set[Reading]) -> Obstacle | None:
        if value in self._excluded:
            return self._excluded[value]
        if not _is_continuous(value):
            return _DISCRETE
        if self._priors[value].factor.kind.startswith("BART"):  # Its logp is a placeholder.
            return Obstacle("has a prior that only its own step knows")
        for reading in self._uses[value]:
            where = reading.factor.description
            if value in reading.pinned:
                return Obstacle(f"sets the counts of {where}")
            if reading not in ours:
                return reading.obstacles.get(value) or Obstacle(f"also feeds {where}")
        return None


def _is_continuous(value: Variable) -> bool:
    return value.type.dtype.startswith("float")


def _is_missing_outcome(prior: Reading) -> bool:
    factor = prior.factor
    is_imputed = factor.kind == "Normal" and factor.name.endswith("_unobserved")
    is_plain = factor.transform is None and not has_named_dims(factor.value)
    return (is_outcome(factor) or is_imputed) and is_plain


def _shaping(block: Block) -> set[Variable]:
    """Return the variables that set a block's prior or its dispersions, or multiply it."""
    found: set[Variable] = set()
    for reading in block.readings:
        found |= reading.parents if reading.factor.value in block.coefficients else reading.shaping
        for left, right in reading.products:
            found |= left if not right.isdisjoint(block.coefficients) else set()
            found |= right if not left.isdisjoint(block.coefficients) else set()
    return found
