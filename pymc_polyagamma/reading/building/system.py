"""Build the record's `System` for one block of a plan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.record import NO_OWNER, LocalScales, System, Values
from pymc_polyagamma.graph.function import FrozenGraph, GraphValues
from pymc_polyagamma.reading.building.compaction import compact
from pymc_polyagamma.reading.building.placement import Layout
from pymc_polyagamma.reading.building.separability import (
    can_hold_effects,
    is_separable,
    owners,
    stays_valid,
)
from pymc_polyagamma.reading.factors import ModelGraph
from pymc_polyagamma.reading.likelihoods.drafts import (
    LikelihoodDraft,
    dispersion_terms,
    draft_likelihood,
)
from pymc_polyagamma.reading.obstacles import ExcludedError, Obstacle
from pymc_polyagamma.reading.planning.plan import Block
from pymc_polyagamma.reading.planning.readings import Reading
from pymc_polyagamma.reading.priors.whitening import GaussianDraft, draft_gaussian


class Assembly:
    """The rows of one block, which are built once, and its `system` for any choice of scales."""

    def __init__(
        self, block: Block, readings: Sequence[Reading], graph: ModelGraph, layout: Layout
    ) -> None:
        self.block = block
        self._graph = graph
        self._layout = layout
        self._dependence = graph.dependence
        first = layout.variables[block.coefficients[0]].start
        size = len(layout.positions(block.coefficients))
        affine = [x.outcome.logit for x in block.readings if x.outcome is not None]
        affine += [part.residual for x in block.readings for part in x.residuals or ()]
        linear = layout.linearizer(block.coefficients, affine)
        self.likelihoods: list[LikelihoodDraft] = []
        gaussian: list[GaussianDraft] = []
        for x in block.readings:
            with x.factor.evaluating():
                if x.outcome is not None:
                    self.likelihoods.append(draft_likelihood(x.factor, x.outcome, linear))
                gaussian += [draft_gaussian(x.factor, part, linear) for part in x.residuals or ()]
        self._system, used = compact(self.likelihoods, gaussian, linear, slice(first, first + size))
        self._pieces = linear.values.pieces(used[1:])
        terms = [term for draft in gaussian for term in draft.log_terms]
        for draft in self.likelihoods:
            if draft.shift is not None and block.scales:
                terms += dispersion_terms(draft, linear)
        terms += [term for reading in readings for term in self._density_terms(reading)]
        self._log_terms = [x.astype("float64") for x in terms if self._has(x, block.scales)]

    def separates(self, vector: Variable) -> bool:
        """Tell whether a scale can be one of the system's `LocalScales`."""
        outputs = self._outputs([vector])[0]
        if not is_separable(self._system, self._owners(outputs, vector)):
            return False
        return stays_valid(outputs, vector, self._dependence)

    def system(self, local: Sequence[Variable]) -> System:
        """Return the system, with those of its scales that are in `local` as `LocalScales`."""
        local = [value for value in self.block.scales if value in local]
        outputs, log_terms = self._outputs(local)
        if not outputs:
            return self._system
        parents = self._dependence.parents(*outputs).union(self.block.scales)
        inputs = [value for value in self._graph.values if value in parents]
        sizes = [int(np.prod(self._dependence.shape(x))) for x in outputs]
        function = GraphValues(FrozenGraph(outputs, inputs, self._dependence), sizes)
        positions = self._layout.positions
        log_size = sum(sizes[len(sizes) - log_terms :])
        return replace(
            self._system,
            values=Values(1 + sum(sizes), positions(inputs), log_size, function),
            scales=positions(value for value in self.block.scales if value not in local),
            local_scales=tuple(self._local_scales(outputs, x) for x in local),
        )

    def _local_scales(self, outputs: Sequence[Variable], vector: Variable) -> LocalScales:
        owner = self._owners(outputs, vector)
        holds_effects = can_hold_effects(self._system, owner)
        return LocalScales(self._layout.positions([vector]), owner, holds_effects)

    def _has(self, tensor: Variable, values: Sequence[Variable]) -> bool:
        return not self._dependence.parents(tensor).isdisjoint(values)

    def _owners(self, outputs: Sequence[Variable], vector: Variable) -> Indices:
        return np.append(NO_OWNER, owners(outputs, vector, self._dependence))

    def _outputs(self, local: Sequence[Variable]) -> tuple[list[Variable], int]:
        """Return the tensors that hold the values after the first, and how many are log terms."""
        terms = [x.ravel() for x in self._log_terms if self._has(x, local)]
        if shared := [x.sum() for x in self._log_terms if not self._has(x, local)]:
            terms.append(sum(shared[1:], shared[0]))
        return self._pieces + terms, len(terms)

    def _density_terms(self, reading: Reading) -> list[Variable]:
        """Return whatever a factor adds to the density of the scales, besides its rows."""
        factor, scales = reading.factor, reading.parents.intersection(self.block.scales)
        if not scales:
            return []
        terms = [] if factor.jacobian is None else [factor.jacobian]
        if reading in self.block.readings:
            return terms
        try:
            if not self._dependence.is_random(factor.logp):
                return [factor.logp, *terms]
        except (NotImplementedError, TypeError, ValueError):
            pass
        cause = f"is in {factor.description}, whose density we cannot evaluate alone"
        raise ExcludedError(scales, Obstacle(cause))
