"""Steps, which are kernels with a place in a sweep, and the compiled loop that runs them."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Slots, Vector, slots
from pymc_polyagamma.core.compiled.loops import clear, copy
from pymc_polyagamma.core.compiled.struct import Struct, interpreted
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.kernels.kernel import Kernel
from pymc_polyagamma.core.systems.density import Density
from pymc_polyagamma.core.tall.subsampling import Correction
from pymc_polyagamma.core.variates.stream import Random

# `lp` lacks a constant, and any term that only other step methods change. With several systems it
# is NaN.
STAT_NAMES = ("boost_acceptance", "scale_acceptance", "diverging", "lp")
BOOST_STAT, SCALE_STAT, DIVERGING_STAT, LP_STAT = range(4)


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


class Observer(Struct):
    """Keeps squared jumps by step, moments, a `trace` of some elements, and a few `states`."""

    state: Vector
    previous: Vector
    jumps: Matrix
    visits: Vector
    mean: Vector
    squares: Vector  # The sums of squared deviations.
    count: int
    traced: Slots
    trace: Matrix
    states: Matrix
    stride: int

    tuned: ClassVar = ("jumps", "visits", "mean", "squares", "count", "trace", "states")

    def __init__(
        self,
        state: Vector,
        steps: int = 1,
        traced: Indices | tuple[()] = (),
        length: int = 0,
        states: int = 0,
    ) -> None:
        self.state, self.previous = state, state.copy()
        self.jumps, self.visits = np.zeros((steps, len(state))), np.zeros(steps)
        self.mean, self.squares = np.zeros((2, len(state)))
        self.traced, self.trace = slots(traced), np.zeros((length, len(traced)))
        self.states = state[None].repeat(states, axis=0)
        self.stride = max(1, length // max(1, states))

    def note_jump(self, step: int) -> None:
        """Credit a step with the change since the last call."""
        state, previous, jumps = self.state, self.previous, self.jumps[step]
        self.visits[step] += 1
        for k in range(len(state)):
            change = state[k] - previous[k]
            jumps[k] += change * change
            previous[k] = state[k]

    def note_state(self) -> None:
        state, mean, squares, count = self.state, self.mean, self.squares, self.count
        share = 1 / (count + 1)
        for k in range(len(state)):  # Welford (1962).
            distance = state[k] - mean[k]
            mean[k] += share * distance
            squares[k] += (1 - share) * distance * distance
        if count < len(self.trace):
            for k in range(len(self.traced)):
                self.trace[count, k] = state[self.traced[k]]
        if count // self.stride < len(self.states):
            copy(state, self.states[count // self.stride])
        self.count += 1

    @interpreted
    def correlations(self, indices: Indices) -> Matrix:
        """Estimate each element's correlation across each step, as 1 − E[jump²]/(2·variance)."""
        variance = np.where(self.squares > 0, self.squares / self.count, np.inf)[indices]
        progress = self.jumps[:, indices] / np.outer(np.maximum(self.visits, 1), 2 * variance)
        # Among many elements some look slow by chance, so allow for the largest likely error.
        allowance = math.exp(math.sqrt(math.log(max(1, len(indices))) / max(1, self.count)))
        is_moved = progress > 0
        logs = np.log(progress, np.zeros_like(progress), where=is_moved).sum(axis=1)
        typical = np.exp(logs / np.maximum(is_moved.sum(axis=1), 1))[:, None]
        return 1 - np.minimum(np.maximum(typical, progress / allowance), progress * allowance)


class Transition(Struct):
    """A draw is `sweeps` runs through the steps. One sweep in `omega_period` draws ω.

    While tuning, there is a `gain` and the observer sees every step. Then it sees only the draws.
    """

    state: Vector
    steps: tuple[Step, ...]
    densities: tuple[Density, ...]
    correction: Correction
    random: Random
    observer: Observer
    sweeps: int
    omega_period: int
    clock: int  # Sweeps so far.
    gain: float
    reports_lp: bool
    moves: Vector  # In this draw, for each statistic of acceptance.

    tuned: ClassVar = ("sweeps", "omega_period", "clock", "random.stream", "correction.period")

    def __init__(
        self, densities: list[Density], steps: list[Step], correction: Correction, random: Random
    ) -> None:
        self.state, self.densities, self.steps = densities[0].state, tuple(densities), tuple(steps)
        self.correction, self.random, self.moves = correction, random, np.zeros(2)
        self.sweeps, self.omega_period, self.reports_lp = 1, 1, True
        self.observe(Observer(self.state), gain=0.0)

    @interpreted
    def observe(self, observer: Observer, gain: float) -> None:
        """Start all statistics afresh."""
        self.observer, self.gain = observer, gain
        for step in self.steps:
            step.clear_tallies()

    @interpreted
    def sweep_cost(self) -> float:
        period = max(self.omega_period, self.correction.period)
        return sum(x.cost(x.frequency) / (period if x.uses_omega else 1) for x in self.steps)

    def run(self, draws: Matrix, stats: Matrix) -> None:
        observer, moves = self.observer, self.moves
        for draw in range(len(draws)):
            copy(self.state, observer.previous)  # Other step methods' jumps are not ours.
            own = stats[draw]
            clear(own)
            clear(moves)
            for _ in range(self.sweeps):
                self._sweep(own)
            if not self.gain:
                observer.note_jump(0)
                observer.note_state()
            copy(self.state, draws[draw])
            for k in range(len(moves)):
                own[k] = own[k] / moves[k] if moves[k] else math.nan
            own[LP_STAT] = self._lp()

    def _sweep(self, stats: Vector) -> None:
        self.clock += 1
        omega_period, rest_period = self.omega_period, self.correction.period
        omega_period = rest_period if rest_period > omega_period else omega_period
        for k in range(len(self.steps)):
            step = self.steps[k]
            period = step.period * omega_period if step.uses_omega else step.period
            if step.repeats and self.clock % period == 0:
                self._take(step, step.is_subsampled and self.clock % rest_period != 0, stats)
                if self.gain:
                    self.observer.note_jump(k)
        if self.gain:
            self.observer.note_state()

    def _take(self, step: Step, is_subsampled: bool, stats: Vector) -> None:
        for density in self.densities:
            density.follow_state()
        moves, accepted, divergences = step.moves, step.accepted, step.divergences
        step.kernel.may_defer, step.kernel.deferred = is_subsampled, 0.0
        self.correction.open(is_subsampled)
        step.run(self.random, self.gain)
        if not self.correction.close(step.kernel.deferred, self.random):
            step.accepted = accepted
        if step.stat >= 0:
            stats[step.stat] += step.accepted - accepted
            self.moves[step.stat] += step.moves - moves
        if step.divergences > divergences:
            stats[DIVERGING_STAT] = 1.0

    def _lp(self) -> float:
        if len(self.densities) > 1 or not self.reports_lp:
            return math.nan
        self.correction.open(False)
        lp = self.densities[0].posterior(VALUE) + self.densities[0].prior.integrate_precisions()
        self.correction.close(0.0, self.random)
        return lp
