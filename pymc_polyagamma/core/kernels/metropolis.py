"""Metropolis-Hastings: with one test for all that is proposed, or with one for each element."""

import numpy as np

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.compiled.loops import clear, copy
from pymc_polyagamma.core.compiled.vector_math import log_positive
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.geometry.coordinates import Coordinates, Elements
from pymc_polyagamma.core.kernels.kernel import Kernel, acceptance_probability
from pymc_polyagamma.core.kernels.proposals import Proposal
from pymc_polyagamma.core.systems.density import Quadratic
from pymc_polyagamma.core.variates.stream import Random, uniform


class Metropolis(Kernel):
    """The `coordinates` decide what a proposal carries along, and supply its Jacobian."""

    coordinates: Coordinates
    proposal: Proposal
    log_density: float
    old: Vector
    new: Vector
    hastings: Vector

    def __init__(self, coordinates: Coordinates, proposal: Proposal) -> None:
        super().__init__()
        self.coordinates, self.proposal = coordinates, proposal
        self.step_sizes, self.hastings = proposal.step_sizes, np.zeros(1)
        self.old, self.new = np.zeros((2, len(coordinates.position)))

    def begin(self) -> bool:
        if not self.coordinates.begin():
            return False
        copy(self.coordinates.position, self.old)
        self.log_density = self.coordinates.log_density()
        self.coordinates.keep()
        return True

    def move(self, random: Random) -> None:
        coordinates = self.coordinates
        self.proposal.propose(self.old, self.new, self.hastings, random)
        coordinates.move_to(self.new)
        proposed, self.diverged = coordinates.log_density(), coordinates.broke_down
        self.acceptance[0] = acceptance_probability(proposed - self.log_density + self.hastings[0])
        if random.uniform() < self.acceptance[0]:
            copy(self.new, self.old)
            self.log_density = proposed
            coordinates.keep()
        else:
            coordinates.go_back()


class ElementwiseMetropolis(Kernel):
    """For `elements` that are independent given the rest, so that one evaluation serves them all.

    Each element's `acceptance` is 1 or 0. `old_terms` are their parts of the log density.
    They are tested from the `first` on, at steps of `stride`, which may be negative.
    """

    elements: Elements
    proposal: Proposal
    old: Vector
    new: Vector
    old_terms: Vector
    new_terms: Vector
    hastings: Vector
    margins: Vector
    first: int
    stride: int

    def __init__(self, elements: Elements, proposal: Proposal) -> None:
        size = len(elements.indices)
        super().__init__(size)
        self.elements, self.proposal, self.step_sizes = elements, proposal, proposal.step_sizes
        self.old, self.new, self.old_terms, self.new_terms = np.zeros((4, size))
        (self.hastings, self.margins), self.stride = np.zeros((2, size)), 1

    def begin(self) -> bool:
        self.elements.begin(self.old_terms)
        return True

    def move(self, random: Random) -> None:
        elements, old, new, margins = self.elements, self.old, self.new, self.margins
        old_terms, new_terms, hastings = self.old_terms, self.new_terms, self.hastings
        state, indices, accepted = elements.density.state, elements.indices, self.acceptance
        elements.density.save()
        for j in range(len(old)):
            old[j], margins[j] = state[indices[j]], uniform(random.stream)
        self.proposal.propose(old, new, hastings, random)
        for j in range(len(old)):
            state[indices[j]] = new[j]
        clear(accepted)
        if not elements.density.values.refresh():  # One invalid element rejects them all.
            elements.density.restore()
            return
        elements.evaluate(new_terms)
        for j in range(len(old)):
            margins[j] = new_terms[j] - old_terms[j] + hastings[j] - log_positive(margins[j])
        for j in range(self.first, len(old) if self.stride > 0 else -1, self.stride):
            accepted[j] = elements.decide(j, margins[j], random)
        for j in range(len(old)):
            old_terms[j] = new_terms[j] if accepted[j] else old_terms[j]
            state[indices[j]] = new[j] if accepted[j] else old[j]
        elements.settle(accepted)


class DelayedAcceptance(Kernel):
    """Runs an `inner` kernel under a `surrogate` likelihood, and lets the true one decide on all.

    That needs a reversible kernel (Christen and Fox, 2005), so the elements are visited forwards or
    backwards at random. The step size is the share of them that is visited.
    """

    inner: ElementwiseMetropolis
    surrogate: Quadratic
    kept: Vector

    def __init__(self, inner: ElementwiseMetropolis, surrogate: Quadratic) -> None:
        super().__init__()
        self.inner, self.surrogate, self.step_sizes = inner, surrogate, np.ones(1)
        self.kept = inner.elements.density.state.copy()

    def move(self, random: Random) -> None:
        inner, density, size = self.inner, self.inner.elements.density, len(self.inner.old)
        stride = int(min(1 / self.step_sizes[0] + random.uniform(), size))
        inner.first, inner.stride = int(stride * random.uniform()), stride
        if random.uniform() < 0.5:
            inner.first += (size - 1 - inner.first) // stride * stride
            inner.stride = -stride
        copy(density.state, self.kept)
        before = self._remainder()
        inner.begin()
        inner.move(random)
        self.acceptance[0] = acceptance_probability(self._remainder() - before)
        if random.uniform() >= self.acceptance[0]:
            copy(self.kept, density.state)
            density.follow_state()

    def _remainder(self) -> float:
        density, values = self.inner.elements.density, self.inner.elements.density.values.numbers
        rows = density.exact(VALUE) - density.prior.log_density(density.effects, values)
        return rows - self.surrogate.evaluate(density.effects, density.effect_gradient)
