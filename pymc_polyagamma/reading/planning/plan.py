"""Decide who updates what: which variables are coefficients, which are θ, and which are left."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from pytensor.graph.basic import Variable

from pymc_polyagamma.graph.interval import LARGEST
from pymc_polyagamma.graph.traversal import has_named_dims
from pymc_polyagamma.reading import factors, obstacles
from pymc_polyagamma.reading.planning.latents import Latent
from pymc_polyagamma.reading.planning.readings import Reading

_DISCRETE = obstacles.Obstacle(
    "is discrete, and of a kind that we neither sum out nor move",
    "The step that PyMC assigns will update it.",
)
UNREACHED = obstacles.Obstacle("reaches no likelihood, through variables of ours")
_CONSTRAINED = ("Dirichlet", "StickBreakingWeights", "ZeroSumNormal")
_UNTRANSFORMED = obstacles.Obstacle(
    "lacks the transform that keeps its sum fixed", "Keep its default transform."
)
# So many coefficients of other blocks may also move with the largest, along the ridges between.
_MOST_GUESTS = 200


@dataclass
class PlannedBlock:
    """Coefficients that are jointly Gaussian, the θ that moves beside them, and their rows.

    Of `theta`, the `scales` shape the coefficients or their rows. The `guests` are other blocks'.
    """

    coefficients: list[Variable]
    readings: list[Reading] = field(default_factory=list)
    theta: list[Variable] = field(default_factory=list)
    scales: list[Variable] = field(default_factory=list)
    guests: list[Variable] = field(default_factory=list)


@dataclass
class Plan:
    """`readings` are the factors that remain once the `latents` are summed out.

    The `host` is the largest block, beside which all of θ can move.
    """

    readings: Sequence[Reading]
    blocks: list[PlannedBlock]
    host: PlannedBlock
    latents: list[Latent]
    left: dict[Variable, obstacles.Obstacle]


class Planner:
    """Makes the plan for a model, given the variables that must be left whatever they are."""

    def __init__(
        self,
        graph: factors.ModelGraph,
        readings: Sequence[Reading],
        latents: Sequence[Latent],
        excluded: Mapping[Variable, obstacles.Obstacle],
        needs_omega: bool,
    ) -> None:
        self._graph, self._readings, self._latents = graph, readings, latents
        self._needs_omega = needs_omega
        self._priors = {x.factor.value: x for x in readings if x.factor.value is not None}
        self._uses: dict[Variable, list[Reading]] = {value: [] for value in graph.values}
        self._obstacles: dict[Variable, obstacles.Obstacle] = {}
        self._barred: dict[Variable, obstacles.Obstacle] = {}
        for reading in readings:
            self._obstacles = reading.obstacles | self._obstacles
            self._barred = reading.barred | self._barred
            for value in reading.parents:
                self._uses[value].append(reading)
        for value, prior in graph.priors.items():
            has_floor = graph.dependence.ranges[prior.point].low > -LARGEST and not prior.is_partial
            if not is_continuous(value) and (needs_omega or not has_floor or has_named_dims(value)):
                self._barred[value] = _DISCRETE
            elif prior.kind in ("Flat", "HalfFlat") and len(self._uses[value]) == 1:
                self._barred[value] = UNREACHED
            elif prior.transform is None and prior.kind in _CONSTRAINED:
                self._barred[value] = _UNTRANSFORMED
            elif prior.kind.startswith("BART"):  # Its logp is a placeholder.
                self._barred[value] = obstacles.Obstacle("has a prior that only its own step knows")
        self._barred |= excluded

    def plan(self) -> Plan:
        while True:  # Each round but the last bars a variable.
            reached = [x for x in self._graph.values if x in self._priors and x not in self._barred]
            blocks = list(map(PlannedBlock, self._partition(reached)))
            coefficients = {value for block in blocks for value in block.coefficients}
            theta = set(reached) - coefficients
            shaping = [self._shaping(block.coefficients) & theta for block in blocks]
            if not (refused := self._refused(theta, coefficients, set().union(*shaping))):
                break
            self._barred |= refused
        for block, scales in zip(blocks, shaping, strict=True):
            block.theta = block.scales = self._in_order(scales)
        host = self._host(blocks, theta)
        for block in blocks:
            moving = {*block.coefficients, *block.theta, *block.guests}
            block.readings = [
                x
                for x in self._readings
                if not x.parents.isdisjoint(moving if x.outcomes else block.coefficients)
            ]
        drawn, latents = set(reached), []
        for latent in self._latents:
            if latent.parents & drawn or not latent.parents or latent.marginal:
                latents.append(latent)
                drawn.add(latent.prior.value)
        left = {x: self._barred.get(x, UNREACHED) for x in self._graph.values if x not in drawn}
        return Plan(self._readings, blocks, host, latents, left)

    def _in_order(self, values: Iterable[Variable]) -> list[Variable]:
        wanted = set(values)
        return [value for value in self._graph.values if value in wanted]

    def _size(self, values: Iterable[Variable]) -> int:
        return sum(self._graph.dependence.point[value].size for value in values)

    def _partition(self, reached: Sequence[Variable]) -> list[list[Variable]]:
        """Put the Gaussian variables in blocks, keeping apart those that multiply each other."""
        rivals: dict[Variable, set[Variable]] = {value: set() for value in self._graph.values}
        for left, right in (pair for x in self._readings for pair in x.products):
            for side, other in ((left, right), (right, left)):
                for value in side:
                    rivals[value] |= other
        free = [value for value in reached if value not in self._obstacles]
        # One with heavy tails that multiplies another may well be a scale, and moves better as θ.
        heavy = {x.factor.value for x in self._readings if x.is_heavy}
        free = [x for x in free if x not in heavy or rivals[x].isdisjoint(free)]
        in_rows = self._in_order(x for x in free if any(use.has_data for use in self._uses[x]))
        blocks: list[set[Variable]] = []
        for value in in_rows:
            if all(rivals[value] & block for block in blocks):
                blocks.append(set())
            next(block for block in blocks if not rivals[value] & block).add(value)
        for value in (x for x in free if x not in in_rows):
            beside = {x for reading in self._uses[value] for x in reading.parents}
            for block in [x for x in blocks if x & beside and not x & rivals[value]][:1]:
                block.add(value)
        return list(map(self._in_order, blocks))

    def _shaping(self, coefficients: Sequence[Variable]) -> set[Variable]:
        """Return what sets a block's prior or spreads, or multiplies it, with its hyperpriors."""
        found: set[Variable] = set()
        for reading in {x: None for value in coefficients for x in self._uses[value]}:
            found |= reading.parents if reading.factor.value in coefficients else reading.shaping
            for left, right in reading.products:
                found |= left if not right.isdisjoint(coefficients) else set()
                found |= right if not left.isdisjoint(coefficients) else set()
        queue = [x for x in found if x in self._obstacles or x not in self._priors]
        for value in queue:
            parents = self._priors[value].parents if value in self._priors else frozenset()
            queue += [x for x in parents if x not in queue and x not in coefficients]
        return found.union(queue)

    def _refused(
        self, theta: set[Variable], coefficients: set[Variable], scales: set[Variable]
    ) -> dict[Variable, obstacles.Obstacle]:
        refused = {}
        for value in theta:
            for use in self._uses[value]:
                child = use.factor.value
                is_left = child is not None and child not in theta and child not in coefficients
                if is_left and is_continuous(child):  # NUTS does better with both.
                    refused[value] = obstacles.Obstacle(f"also feeds {use.factor.description}")
            if self._needs_omega and value not in scales:
                refused[value] = self._obstacles.get(value, UNREACHED)
        return refused

    def _host(self, blocks: list[PlannedBlock], theta: set[Variable]) -> PlannedBlock:
        host = max(blocks, key=lambda x: self._size(x.coefficients), default=PlannedBlock([]))
        blocks += [host] if theta and not blocks else []
        host.theta = self._in_order(theta)
        guests = [x for block in blocks if block is not host for x in block.coefficients]
        if self._size(guests) <= _MOST_GUESTS and not self._needs_omega:
            host.guests = guests
        return host


def is_continuous(value: Variable) -> bool:
    return value.type.dtype.startswith("float")
