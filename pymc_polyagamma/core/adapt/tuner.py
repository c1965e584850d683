"""The owner of tuning's windows. It refits the kernels, and chooses the steps' frequencies.

It decides from the chain's own statistics and from counted operations, never from a clock, so that
a seed repeats. Nothing adapts after `Tuner.stop`.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_polyagamma.core.adapt.adapters import Adapter, Window
from pymc_polyagamma.core.adapt.settings import Settings
from pymc_polyagamma.core.arrays import Matrix
from pymc_polyagamma.core.kernels.hmc import NUTS
from pymc_polyagamma.core.record import Problem
from pymc_polyagamma.core.rows.pooled import MOST_AVERAGED
from pymc_polyagamma.core.steps import Observer, Step, Transition
from pymc_polyagamma.core.systems.workspace import Workspace

_SETTLING = -1  # The number of a last window, in which only the step sizes adapt.
_MOST_KEPT_STATES, _MOST_KEPT_NUMBERS = 256, 4_000_000  # These bound a window's memory.


class Forecast:
    """Finds the frequencies that give the most effective draws for each operation.

    `reach` marks the elements of each step, and `correlations` are theirs across it now. Each
    element is taken to be an AR(1) chain, whose log correlations add over the steps.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        reach: np.ndarray,
        correlations: Matrix,
        overhead: float,
        settings: Settings,
    ) -> None:
        self.steps, self.reach, self.overhead, self.settings = steps, reach, overhead, settings
        least_correlation = (1 - settings.efficiency[1]) / (1 + settings.efficiency[1])
        self.logs = np.log(np.clip(correlations, least_correlation, 1.0))
        self.options = [{x: self._option(step, x) for x in _ladder(step)} for step in steps]

    def _option(self, step: Step, frequency: float) -> tuple[float, float]:
        """Return a frequency's cost, and its weight on the step's log correlations."""
        growth = math.ceil(frequency) / max(1, step.repeats)
        weight = min(frequency, 1) * growth / max(1.0, growth) ** self.settings.saturation
        return step.cost(frequency), weight

    def best(self, periods: Sequence[int]) -> tuple[Sequence[float], int, int]:
        """Return the steps' frequencies, one of the periods for ω, and the sweeps in a draw."""
        found = [(*self._climb(period, k > 0), period) for k, period in enumerate(periods)]
        _, frequencies, sweeps, period = max(found)
        return frequencies, period, sweeps

    def _climb(self, period: int, spares_omega: bool) -> tuple[float, Sequence[float], int]:
        """Change one step at a time. If it `spares_omega`, the others must reach everything."""
        counted = [not (spares_omega and step.uses_omega) for step in self.steps]
        frequencies = tuple(step.frequency for step in self.steps)
        worth_changing, worth_dropping = self.settings.worth

        def reaches_all(trial: Sequence[float]) -> bool:
            return bool((np.multiply(counted, trial) @ self.reach).all())

        if not reaches_all(frequencies):
            return -1.0, frequencies, 1
        (best, sweeps), tried = self._rate(frequencies, period), {frequencies}
        for k in [*reversed(range(len(self.steps)))] * 2:
            for choice in self.options[k]:
                trial = (*frequencies[:k], choice, *frequencies[k + 1 :])
                if trial not in tried and (choice or reaches_all(trial)):
                    tried.add(trial)
                    rate, own_sweeps = self._rate(trial, period)
                    if rate > best * (worth_changing if choice else worth_dropping):
                        best, sweeps, frequencies = rate, own_sweeps, trial
        return best / (worth_dropping if spares_omega else 1), frequencies, sweeps

    def _rate(self, frequencies: Sequence[float], period: int) -> tuple[float, int]:
        """Return the slowest element's effective draws for each operation, and the best sweeps."""
        cost, weights = 0.0, []
        for step, options, frequency in zip(self.steps, self.options, frequencies, strict=True):
            share = 1 / period if step.uses_omega else 1.0
            cost += share * options[frequency][0]
            weights.append(share * options[frequency][1])
        slowest, best = -float(np.dot(weights, self.logs).max()), (0.0, 1)
        least, most = self.settings.efficiency
        for sweeps in range(1, self.settings.most_sweeps + 1):
            efficiency = math.tanh(sweeps * slowest / 2)  # (1 − ρ)/(1 + ρ) of an AR(1) chain.
            rate = min(efficiency, most) / (self.overhead + sweeps * cost)
            if rate < best[0] and math.tanh((sweeps - 1) * slowest / 2) >= least:
                break
            best = (max(rate, best[0]), sweeps)
        return best


def _ladder(step: Step) -> list[float]:
    """Return the frequencies to choose from."""
    factors = (0.5, 1.5, 2, 3, 4) if step.is_repeatable else ()
    others = {math.ceil(factor * step.repeats) for factor in factors}
    return sorted({step.frequency, *others, *([0] if step.is_optional else [])})


class Tuner:
    """Call `advance` after running at most `draws_left` draws.

    `overhead` is the cost of a draw besides its sweeps. Cheap sweeps are repeated to match it.
    """

    def __init__(
        self,
        transition: Transition,
        adapters: Sequence[Adapter],
        workspaces: Sequence[Workspace],
        problem: Problem,
        settings: Settings,
        overhead: float,
    ) -> None:
        self.transition, self.adapters, self.workspaces = transition, adapters, workspaces
        self.problem, self.updated = problem, problem.updated_indices()
        self.settings, self.overhead = settings, max(overhead, settings.overhead)
        theta = [x for each in problem.systems for x in (each.scales, each.parameters, each.ridge)]
        self.theta = np.unique(np.concatenate(theta))
        self.least_windows = settings.least_windows + any(x.values for x in problem.systems)
        if not all(variable.updated for variable in problem.variables):
            self.least_windows = settings.most_windows
        # A new metric, or a change from HMC to NUTS, calls for new step sizes.
        self._settles = any(isinstance(step.kernel, NUTS) for step in transition.steps)
        matching = overhead / (2 * transition.sweep_cost())
        transition.sweeps = int(min(max(matching, 1), settings.most_sweeps))
        self.open_window(0)

    def usual_draws(self) -> int:
        """Return enough draws for one window more than the fewest."""
        sweeps = self.settings.sweeps_in(self.least_windows + 1)
        sweeps += self._settles * (self.settings.first_window << 2)
        return math.ceil(sweeps / self.transition.sweeps) + self.settings.most_windows

    def open_window(self, number: int) -> None:
        transition, like = self.transition, 2 if number == _SETTLING else number
        self.number = number
        self.draws_left = math.ceil((self.settings.first_window << like) / transition.sweeps)
        length, kept = self.draws_left * transition.sweeps, min(MOST_AVERAGED, 8 << like)
        if any(len(system.parameters) for system in self.problem.systems):  # For their metric.
            affordable = max(kept, _MOST_KEPT_NUMBERS // len(transition.state))
            kept = min(length, affordable, _MOST_KEPT_STATES)
        observer = Observer(transition.state, len(transition.steps), self.theta, length, kept)
        transition.observe(observer, self.settings.gain / (1 + like) ** 1.5)

    def advance(self, draws: int) -> None:
        self.draws_left -= draws
        if self.draws_left > 0:
            return
        if self.number == _SETTLING:
            self.stop()
        elif self._learn() and self.number + 1 < self.settings.most_windows:
            self.transition.correction.review(is_tuning=True)
            self.open_window(self.number + 1)
        elif self._settles:
            self._choose_frequencies()
            self.open_window(_SETTLING)
        else:
            self.stop()

    def stop(self) -> None:
        """End all adaptation. A window that is cut short still counts if it is long enough."""
        transition = self.transition
        if not transition.gain:
            return
        if self.number != _SETTLING and transition.observer.count >= self.settings.sweeps_in(2):
            self._choose_frequencies()
        transition.correction.review(is_tuning=False)
        transition.observe(Observer(transition.state), gain=0.0)
        self.draws_left = 0

    def _learn(self) -> bool:
        """Refit everything to the window that has ended, and say whether another is needed."""
        transition, observer = self.transition, self.transition.observer
        # A subsampled chain keeps its first reference, since a new one would read every row.
        for workspace in self.workspaces if transition.correction.period == 1 else ():
            workspace.fit_reference(observer.states[:: -(-len(observer.states) // MOST_AVERAGED)])
        slowest = {}
        if 0 < self.number < self.settings.most_windows - 1:
            own = np.sort(np.where(self._reach(), observer.correlations(self.updated), 0.0))
            # One element in a thousand may have had a poor proposal by chance.
            for step, row in zip(transition.steps, own, strict=True):
                if step.moves:
                    slowest[step] = float(row[-1 - len(step.moved) // 1000])
        moments = observer.mean, np.sqrt(observer.squares / observer.count)
        window = Window(self.theta, observer.trace, observer.states, *moments, slowest)
        wishes = [adapter.learn(window) for adapter in self.adapters]
        is_slow = _autocorrelation(window.trace) > self.settings.slow
        return any(wishes) or is_slow or self.number + 1 < self.least_windows

    def _reach(self) -> np.ndarray:
        """Mark the updated elements that each step changes."""
        reach = np.zeros((len(self.transition.steps), len(self.updated)), dtype=bool)
        for row, step in zip(reach, self.transition.steps, strict=True):
            row[self.updated.searchsorted(step.moved)] = True
        return reach

    def _choose_frequencies(self) -> None:
        transition, observer, settings = self.transition, self.transition.observer, self.settings
        # An indicator that is nearly certain seldom flips, and thinning for it would be a waste.
        binary = self.problem.indicator_indices()
        is_certain = np.isin(self.updated, binary[observer.squares[binary] == 0])
        correlations = np.where(is_certain, 0, observer.correlations(self.updated))
        # ω is never dropped: it alone is sure to bring a chain back from a far tail.
        period = transition.correction.period
        periods = [period] if period > 1 else [1, settings.most_sweeps]
        forecast = Forecast(transition.steps, self._reach(), correlations, self.overhead, settings)
        frequencies, chosen, transition.sweeps = forecast.best(periods)
        transition.omega_period = 1 if period > 1 else chosen
        for step, frequency in zip(transition.steps, frequencies, strict=True):
            step.frequency = frequency


def _autocorrelation(trace: Matrix) -> float:
    """Return the largest among the columns, at a lag of one."""
    variance, jumps = trace.var(axis=0), np.mean(np.diff(trace, axis=0) ** 2, axis=0)
    return 1 - float(np.min(jumps / (2 * variance + 1e-300), initial=1))
