"""Metropolis-Hastings and its proposals: with one test for all, or with one for each element."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.compiled.loops import clear, copy, dot
from pymc_polyagamma.core.compiled.struct import Struct, interface
from pymc_polyagamma.core.compiled.vector_math import log_positive
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.geometry.coordinates import Coordinates, Elements
from pymc_polyagamma.core.kernels.kernel import Kernel, acceptance_probability
from pymc_polyagamma.core.systems.density import Quadratic
from pymc_polyagamma.core.variates import stream
from pymc_polyagamma.core.variates.stream import Random, uniform

_FREEDOM = 4.0
_IRREGULAR = 0.2  # The share of flips that break the pattern, so that no chain is periodic.


class Proposal(Struct):
    """It has no step size, one, or one for each element."""

    step_sizes: Vector

    def __init__(self, step_sizes: int = 0, step_size: float = 0.0) -> None:
        self.step_sizes = np.full(step_sizes, step_size)

    @interface
    def propose(self, old: Vector, new: Vector, hastings: Vector, random: stream.Random) -> None:
        """Set `new`. Unless symmetric, set log q(old | new) − log q(new | old) for each test."""


class CrankNicolson(Proposal):
    """A step that is reversible for a Student's t, about `centre` and with the Cholesky `root`.

    It draws the t's hidden variance given the point, and then rotates towards a fresh normal
    (Kamatani, 2018). A small angle is a random walk, whose steps grow in the tails. A quarter turn
    is almost an independent draw. So one step size spans both.
    """

    centre: Vector
    root: Matrix
    standard: Vector
    normals: Vector

    def __init__(self, centre: Vector, spread: float, step_size: float) -> None:
        super().__init__(1, step_size)
        self.centre, self.root = centre, spread * np.eye(len(centre))
        self.standard, self.normals = np.zeros((2, len(centre)))

    def propose(self, old: Vector, new: Vector, hastings: Vector, random: stream.Random) -> None:
        root, standard, size = self.root, self.standard, len(old)
        for k in range(size):
            standard[k] = (old[k] - self.centre[k] - dot(root[k], standard, k)) / root[k, k]
        freedom = 2.0 if size == 1 else _FREEDOM  # A lone scale can afford longer tails.
        before, shape = freedom + dot(standard, standard, size), (freedom + size) / 2
        angle = 2 * random.uniform() * self.step_sizes[0]
        angle = angle if angle < math.pi / 2 else math.pi / 2
        spread = math.sin(angle) * math.sqrt(before / (2 * stream.gamma(random.stream, shape)))
        random.fill_normal(self.normals)
        for k in range(size):
            standard[k] = math.cos(angle) * standard[k] + spread * self.normals[k]
            new[k] = self.centre[k] + dot(root[k], standard, k + 1)
        hastings[0] = shape * math.log((freedom + dot(standard, standard, size)) / before)


class FlipOne(Proposal):
    """Flips one indicator, or at times two, so that one column can take another's place."""

    def propose(self, old: Vector, new: Vector, hastings: Vector, random: stream.Random) -> None:
        copy(old, new)
        for _ in range(2 if random.uniform() < _IRREGULAR else 1):
            k = int(random.uniform() * len(new))
            new[k] = 1 - new[k]


class JumpOne(Proposal):
    """Moves one of some `Integers`, by a length that is log-uniform from ½ to its reach."""

    reaches: Vector

    def __init__(self, reaches: np.ndarray) -> None:
        super().__init__()
        self.reaches = 1.0 * reaches

    def propose(self, old: Vector, new: Vector, hastings: Vector, random: stream.Random) -> None:
        copy(old, new)
        k = int(random.uniform() * len(new))
        length = math.exp(random.uniform() * math.log(2 * self.reaches[k])) / 2
        target = math.exp(old[k]) + (length if random.uniform() < 0.5 else -length)
        new[k] = math.log(target) if target > 1 else old[k]
        hastings[0] = old[k] - new[k]  # The jump is symmetric in exp(u), and not in u.


class FlipEach(Proposal):
    """Flips most of the indicators, for a test of each."""

    def propose(self, old: Vector, new: Vector, hastings: Vector, random: stream.Random) -> None:
        for j in range(len(new)):
            new[j] = old[j] if random.uniform() < _IRREGULAR else 1 - old[j]


class WalkEach(Proposal):
    """A random walk for each element."""

    def propose(self, old: Vector, new: Vector, hastings: Vector, random: stream.Random) -> None:
        random.fill_normal(new)
        jitter, step_sizes = 0.5 + random.uniform(), self.step_sizes
        for j in range(len(new)):
            new[j] = old[j] + jitter * step_sizes[j] * new[j]


class StudentEach(Proposal):
    """An independent draw for each element, from a Student's t with 2 degrees of freedom.

    Its tails are long, and its quantile function is quick to compute (Jones, 2002). Each element's
    t has a `centre`, and a scale of its `spread` over √2.
    """

    centre: Vector
    spread: Vector

    def __init__(self, size: int) -> None:
        super().__init__()
        self.centre, self.spread = np.zeros(size), np.ones(size)

    def propose(self, old: Vector, new: Vector, hastings: Vector, random: stream.Random) -> None:
        centre, spread = self.centre, self.spread
        for j in range(len(new)):
            new[j] = stream.uniform(random.stream)
        for j in range(len(new)):
            u, before = new[j], (old[j] - centre[j]) / spread[j]
            after = (u - 0.5) / math.sqrt(u * (1 - u))
            new[j] = centre[j] + spread[j] * after
            hastings[j] = 1.5 * log_positive((1 + after * after) / (1 + before * before))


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
