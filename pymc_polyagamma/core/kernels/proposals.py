"""Proposals for the two Metropolis kernels."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.compiled.loops import copy, dot
from pymc_polyagamma.core.compiled.struct import Struct, interface
from pymc_polyagamma.core.compiled.vector_math import log_positive
from pymc_polyagamma.core.variates import deviates, stream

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
        spread = math.sin(angle) * math.sqrt(before / (2 * deviates.gamma(random.stream, shape)))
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
