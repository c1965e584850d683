"""A step: a kernel with its place in a sweep."""

import math
from collections.abc import Sequence
from typing import ClassVar

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.compiled.struct import Struct, interpreted
from pymc_polyagamma.core.kernels.kernel import Kernel
from pymc_polyagamma.core.variates.stream import Random


class Step(Struct):
    """Makes `repeats` moves in every `period`th sweep, which change the elements `moved`.

    Its `costs` are the counted operations, in about nanoseconds, of beginning and of an evaluation.
    Tuning may drop a step that `is_optional`, and repeat one that `is_repeatable`.

    A step either `draws` an auxiliary variable, or `needs` some. It has all other auxiliary
    variables integrated out, and so makes them stale.
    """

    kernel: Kernel
    repeats: int
    period: int
    uses_omega: bool  # If so, its period counts only the sweeps that draw ω.
    is_subsampled: bool  # If so, its repeats together must be reversible.
    stat: int  # The column of the statistics that its acceptance goes into, or -1.
    target_acceptance: float
    largest_step_size: float
    # Tallies, since the window of tuning began, or since tuning ended.
    moves: int
    accepted: float
    evaluations: int
    divergences: int

    tallies: ClassVar = ("moves", "accepted", "evaluations", "divergences")
    tuned: ClassVar = ("repeats", "period", "is_optional", "kernel.step_sizes", *tallies)

    def __init__(
        self,
        name: str,
        kernel: Kernel,
        moved: Indices,
        costs: tuple[float, float],
        needs: Sequence[str] = (),
        draws: str | None = None,
    ) -> None:
        self.name, self.kernel, self.moved, self.costs = name, kernel, moved, costs
        self.needs, self.draws = frozenset(needs), draws
        self.uses_omega = any(each.startswith("ω") for each in (*needs, draws or ""))
        self.repeats, self.period, self.stat = 1, 1, -1
        self.is_optional = self.is_repeatable = False

    @property
    def frequency(self) -> float:
        """Its moves for each sweep."""
        return self.repeats / self.period

    @frequency.setter
    def frequency(self, frequency: float) -> None:
        self.repeats = math.ceil(frequency)
        self.period = round(1 / frequency) if 0 < frequency < 1 else 1

    @property
    def mean_evaluations(self) -> float:
        return self.evaluations / self.moves if self.moves else self.kernel.evaluations

    @interpreted
    def cost(self, frequency: float) -> float:
        """Return the counted operations of a sweep, at this frequency."""
        beginning, each = self.costs
        return min(frequency, 1) * beginning + frequency * self.mean_evaluations * each

    @interpreted
    def clear_tallies(self) -> None:
        self.moves = self.accepted = self.evaluations = self.divergences = 0

    def run(self, random: Random, gain: float) -> None:
        """Make the moves. With a `gain`, adapt the step sizes (Robbins and Monro, 1951)."""
        kernel, acceptance, sizes = self.kernel, self.kernel.acceptance, self.kernel.step_sizes
        for _ in range(self.repeats if kernel.begin() else 0):
            kernel.move(random)
            total = 0.0
            for j in range(len(acceptance)):
                total += acceptance[j]
            self.moves += 1
            self.accepted += total / len(acceptance)
            self.evaluations += kernel.evaluations
            self.divergences += kernel.diverged
            for j in range(len(sizes) if gain else 0):
                size = sizes[j] * math.exp(gain * (acceptance[j] - self.target_acceptance))
                sizes[j] = size if size < self.largest_step_size else self.largest_step_size


def check_order(steps: Sequence[Step]) -> None:
    """Raise an error if one of a system's steps would condition on a stale auxiliary variable.

    Such a sweep would be a partially collapsed Gibbs sampler in a wrong order, which has another
    stationary distribution (van Dyk and Park, 2008). All are stale when a sweep begins, since other
    systems and other step methods have them integrated out.
    """
    fresh = frozenset[str]()
    for step in steps:
        if stale := step.needs - fresh:
            raise ValueError(f"The step {step.name!r} needs a fresh {' and '.join(sorted(stale))}.")
        if step.draws and (step.is_optional or step.frequency != 1):
            raise ValueError(f"The step {step.name!r} must always run, since others need it.")
        fresh = fresh | {step.draws} if step.draws else step.needs
