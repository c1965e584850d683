"""After a run: find out whether the chains share a mode, and look for one that all missed.

R-hat sees a second mode only if a chain happens to start in it. So the density is read along
segments that lead away from the draws. Where one crosses a valley, a short chain, a scout, starts
on the far side. This finds many modes, and proves no absence.
"""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.core.record import Problem
from pymc_polyagamma.errors import NotConjugateError

_FEWEST_DRAWS, _SCOUT_DRAWS, _BATCH = 30, 160, 16
_STOPS = np.linspace(0, 1, 13)[:, None]  # Along a segment.
_LEAST_DEPTH = 2.0  # Of a valley, in log density. Chains cross a shallower one.
_LOG10_LENGTHS = (-0.3, 1.7)  # Of a segment, in units of the jitter.
_MOST_SEGMENTS, _MOST_NUMBERS, _MOST_SCOUTS = 400, 2e6, 8
# The segments, and then the scouts, may cost this share of the run, or a tenth of a second.
_SHARE_OF_RUN, _LEAST_BUDGET = 0.05, 1e8
# Of a mode's mass, beside that of the draws. Where a scout came back from, it may be a mere tail.
_NEGLIGIBLE, _NEGLIGIBLE_IF_LEFT = math.log(1e-4), math.log(0.02)
_STRAYS = 0.005  # So few draws at each end of a range are no visit to a mode.
_MOST_ROTATED = 20  # Beyond this dimension, a few draws tell too little of the correlations.


def mode_advice(
    sampler: Sampler, chains: Sequence[Matrix], run_cost: float, rng: np.random.Generator
) -> str | None:
    """Say so if some draws of each chain show several modes, or if a search about them does."""
    problem, system = sampler.problem, sampler.problem.complete_system
    if system is None or problem.is_log_concave or min(map(len, chains)) < _FEWEST_DRAWS:
        return None
    search = _Search(sampler, system, rng)
    # A small model's chain may leap between modes now and then, so its parts are compared too.
    parts = min(10, min(map(len, chains)) // 10) if problem.size <= _MOST_ROTATED else 1
    here = min(np.array_split(chains[0], parts), key=lambda part: part.var(axis=0).sum())
    first, narrowest = _Range(problem, chains[0]), _Range(problem, here)
    for number, chain in enumerate(chains):
        outside = (x for x in np.array_split(chain, parts) if narrowest.excludes(x))
        apart = [x for x in outside if len(search.beyond_valleys(here[:5], x[:5])) > 3]
        if apart or first.excludes(chain):
            return (
                f"The chains are in different modes, or have not converged. In chain {number}, "
                f"{search.contrast(apart[0] if apart else chain, here)}. The share of the draws in "
                "a mode says little of its probability. If the modes mirror each other, add a "
                "constraint, such as an ordering. If one is far higher, give `initvals` there."
            )
    return search.missed_mode(np.concatenate(chains), run_cost)


class _Search:
    def __init__(self, sampler: Sampler, system: int, rng: np.random.Generator) -> None:
        self._sampler, self._problem, self._rng = sampler, sampler.problem, rng
        self._log_density = sampler.log_density_of(system)
        self._allowance = 0.0  # The counted operations that scouts may yet spend.

    def missed_mode(self, draws: Matrix, run_cost: float) -> str | None:
        sampler, budget = self._sampler, max(_LEAST_BUDGET, _SHARE_OF_RUN * run_cost)
        affordable = min(budget / sampler.density_cost, _MOST_NUMBERS / draws.shape[1])
        near = self._rng.choice(draws, int(min(affordable / len(_STOPS), _MOST_SEGMENTS)))
        starts = self.beyond_valleys(near, self._far_from(near, draws.std(axis=0)))
        known = _Range(self._problem, draws)
        starts = [x for x in starts if known.excludes(x[None])]
        binary = self._problem.indicator_indices()
        if len(still := binary[np.ptp(draws[:, binary], axis=0) == 0]):  # Certain, or stuck?
            starts.insert(0, draws[-1].copy())
            starts[0][still] = 1 - starts[0][still]
        self._allowance = budget + 2 * sampler.tuning_cost
        for _ in range(_MOST_SCOUTS):
            if not starts or self._allowance < sampler.tuning_cost:
                break
            visited, is_back = self._scout(start := starts.pop(0), known)
            least = _NEGLIGIBLE_IF_LEFT if is_back else _NEGLIGIBLE
            has_stayed = len(visited) >= _FEWEST_DRAWS
            if has_stayed and self._log_mass(visited) > self._log_mass(draws) + least:
                return (
                    "The posterior has another mode, which the chains missed. There, "
                    f"{self.contrast(visited, draws)}. If the modes mirror each other, add "
                    "a constraint, such as an ordering. Otherwise give `initvals` there, and "
                    "compare the two fits."
                )
            if math.isfinite(self._height(start[None])):  # Other hills come first.
                others = [x for x in starts if self.beyond_valleys(start[None], x[None])]
                starts = others + [start] * is_back  # It may have come back by chance.
        return None

    def contrast(self, there: Matrix, here: Matrix) -> str:
        """Say how two sets of draws differ: in one element, and in their log density."""
        distances = abs(np.median(there, axis=0) - here.mean(axis=0)) / (here.std(axis=0) + 1e-100)
        place = int(max(self._problem.updated_indices(), key=lambda i: distances[i]))
        variable, gap = self._problem.variable_at(place), self._height(there) - self._height(here)
        values = "differs"
        if variable.title in ("", variable.name) and not variable.chart:  # On the user's scale.
            values = "is about {:.3g}, not {:.3g}".format(
                *(np.median(each[:, place]) for each in (there, here))
            )
        return (
            f"{self._problem.label(place)} {values}, and the log density is about {abs(gap):,.0f} "
            f"{'higher' if gap > 0 else 'lower'}"
        )

    def _far_from(self, near: Matrix, spread: Vector) -> Matrix:
        """Scatter each variable widely, mirror it, reverse its elements, or leave it as it is."""
        problem, rng, count = self._problem, self._rng, len(near)
        centre, widths = (x[: problem.size] for x in self._sampler.origin[:2])
        spread[binary := problem.indicator_indices()] = 1  # Even where they never changed.
        lengths = np.maximum(widths, spread) * 10 ** rng.uniform(*_LOG10_LENGTHS, (count, 1))
        scattered = centre + lengths * rng.standard_normal(near.shape)
        far = near.copy()
        for span in (variable.span for variable in problem.variables):
            own, kind = near[:, span], rng.integers(6, size=(count, 1))
            is_picked = rng.integers(own.shape[1], size=(count, 1)) == np.arange(own.shape[1])
            one_scattered = np.where(is_picked, scattered[:, span], own)
            mirrored = 2 * centre[span] - own
            choices = [own, scattered[:, span], scattered[:, span], one_scattered, mirrored]
            far[:, span] = np.choose(kind, [*choices, own[:, ::-1]])
        far[:, binary] = abs(near[:, binary] - (far != near)[:, binary])  # Any change is a flip.
        return far

    def beyond_valleys(self, near: Matrix, far: Matrix) -> list[Vector]:
        """Return the highest point of each segment that lies behind a valley, the highest first."""
        points = near[:, None] + _STOPS * (far - near)[:, None]
        binary = self._problem.indicator_indices()
        points[:, 1:, binary] = far[:, None, binary]
        levels = self._log_density(points.reshape(-1, near.shape[1])).reshape(points.shape[:2])
        levels[~np.isfinite(levels)] = -np.inf
        # How far each point is above the deepest dip on the way to it.
        is_descent = levels < np.maximum.accumulate(levels, axis=1) - _LEAST_DEPTH
        dips = np.minimum.accumulate(np.where(is_descent, levels, np.inf), axis=1)
        levels[~(levels > dips + _LEAST_DEPTH)] = -np.inf
        heights = levels.max(axis=1)
        order = np.argsort(-heights)[: np.isfinite(heights).sum()]
        return list(points[order, levels[order].argmax(axis=1)])

    def _scout(self, start: Vector, known: "_Range") -> tuple[Matrix, bool]:
        """Return a new chain's last draws outside a range, and whether it then came into it."""
        size, tuned, draws = self._problem.size, 0, np.zeros((0, self._problem.size))
        with contextlib.suppress(ArithmeticError, NotConjugateError, np.linalg.LinAlgError):
            chain = self._sampler.chain(start, self._rng, np.ones(size, bool), width=0.0)
            with contextlib.closing(chain):
                while self._allowance > 0 and tuned < _SCOUT_DRAWS:
                    chain.transition.sweeps = 1
                    tuned += 0 if chain.tuning_left else _BATCH
                    self._allowance -= _BATCH * chain.transition.sweep_cost()
                    if not known.excludes(batch := chain.draw(_BATCH)):
                        # A way back along a ridge would pass for a wide mode, if it bends or if
                        # its direction is unknown.
                        is_ridge = size > _MOST_ROTATED or self.beyond_valleys(draws, draws[::-1])
                        return draws[:0] if is_ridge else draws, True
                    draws = np.vstack([draws, batch])[-_SCOUT_DRAWS:]
        return draws if tuned >= _SCOUT_DRAWS else draws[:0], False  # Or it was too wild or slow.

    def _height(self, draws: Matrix) -> float:
        return float(self._log_density(draws[:: -(-len(draws) // _FEWEST_DRAWS)]).mean())

    def _log_mass(self, draws: Matrix) -> float:
        """Estimate a mode's, as the mean log density plus the entropy of a like Gaussian."""
        problem = self._problem
        own = draws[:, np.setdiff1d(problem.updated_indices(), problem.indicator_indices())]
        spreads = (own @ _principal_axes(own) if own.shape[1] <= _MOST_ROTATED else own).std(axis=0)
        return self._height(draws) + float(np.log(spreads + 1e-100).sum())


def _principal_axes(draws: Matrix) -> Matrix:
    deviations = draws - draws.mean(axis=0)
    return np.linalg.eigh(deviations.T @ deviations)[1]


class _Range:
    """Where some draws lie: along each element, and along each of their principal axes."""

    def __init__(self, problem: Problem, draws: Matrix) -> None:
        self._updated = problem.updated_indices()
        is_small = len(self._updated) <= _MOST_ROTATED  # Two ridges may lie side by side.
        self._axes = _principal_axes(draws[:, self._updated]) if is_small else None
        self._low, self._high = np.quantile(self._along(draws), [_STRAYS, 1 - _STRAYS], axis=0)

    def excludes(self, others: Matrix) -> bool:
        """Whether nearly all of the others lie outside, on one side."""
        along = self._along(others)
        return bool(np.hstack([along < self._low, along > self._high]).mean(axis=0).max() > 0.9)

    def _along(self, draws: Matrix) -> Matrix:
        own = draws[:, self._updated]
        return own if self._axes is None else np.hstack([own, own @ self._axes])
