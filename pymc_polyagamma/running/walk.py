"""What the step method runs: a plan that its chains share, and a chain driven draw by draw."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import PointType
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.core.chains.schedule import BoostOption
from pymc_polyagamma.core.propriety import check_propriety
from pymc_polyagamma.reading import Detection
from pymc_polyagamma.running.blas import one_blas_thread
from pymc_polyagamma.running.starts import start_at, state_at, without_initval
from pymc_polyagamma.running.threads import batch_length

# What a draw costs in `pm.sample` itself, in ns. It is a constant so that a seed repeats.
_PYMC_OVERHEAD = 1e5
_BATCH_COST = 2e6
_FIRST_REVIEW = 500


class StepPlan:
    """All that a step's chains share. It holds no part of the model."""

    def __init__(self, model: pm.Model, detection: Detection, boost: BoostOption) -> None:
        self.problem = detection.problem
        self.imputers = detection.imputers
        self.defaults = {name: detection.initial_point[name] for name in without_initval(model)}
        state = state_at(self.problem, detection.initial_point)
        check_propriety(self.problem, state)
        self.sampler = Sampler(self.problem, boost=boost, overhead=_PYMC_OVERHEAD)
        with one_blas_thread():
            self.sampler.prepare(state)

    def at_default(self, point: PointType) -> set[str]:
        """Name the variables that start where PyMC puts them: a step is not told of `initvals`."""
        return {
            name
            for name, default in self.defaults.items()
            if np.shape(point[name]) == np.shape(default) and np.allclose(point[name], default)
        }


class Walk:
    """One chain, driven a draw at a time."""

    def __init__(
        self, plan: StepPlan, point: PointType, rng: np.random.Generator, draws: int | None
    ) -> None:
        self.plan = plan
        problem, sampler = plan.problem, plan.sampler
        start = start_at(problem, point, plan.at_default(point), rng)
        self._blas = one_blas_thread(sampler.uses_blas)
        with self._blas:
            self._chain = sampler.chain(start.state, rng, jitter=start.jitter)
        self._rng = rng
        self._imputers = [(each, point[each.name].dtype) for each in plan.imputers]
        self._stat_names = sampler.stat_names
        self._outputs = [v for v in problem.variables if v.updated]
        self._names = [v.name for v in self._outputs] + [each.name for each in plan.imputers]
        # Where no other step moves the point, draws are made ahead, which costs less for each.
        is_alone = len(point) == len(self._outputs) + len(plan.imputers)
        self._batch = batch_length(sampler, _BATCH_COST) if is_alone else 1
        self._ahead: Iterator[tuple[Any, ...]] = iter(())
        self._returned: list[bytes] | None = None
        self._drawn = 0
        # PyMC 5 does not say how long a chain will be, so it is reviewed whenever it has doubled.
        self._next_review = draws or _FIRST_REVIEW

    def advance(self, point: PointType, tune: bool) -> tuple[PointType, list[dict[str, Any]]]:
        """Make a draw from `point`, or at the first call from the start that was chosen for it."""
        if self._returned is not None and self._returned != self._fingerprint(point):
            self._ahead, self._batch = iter(()), 1
            for variable in self.plan.problem.variables:
                variable.write(self._chain.state, point[variable.name])
        if not tune:
            if not self._drawn:
                self._chain.stop_tuning()
            self._drawn += 1
        numbers, *values = next(self._ahead, None) or self._draw_ahead(1 if tune else self._batch)
        # The trace reads the values by position, so their order must stay.
        point = {**point, **dict(zip(self._names, map(np.asarray, values), strict=True))}
        self._returned = self._fingerprint(point)
        stats = dict(zip(self._stat_names, numbers, strict=True))
        stats["warning"] = self._review() if self._drawn == self._next_review else None
        return point, [stats]

    def _fingerprint(self, point: PointType) -> list[bytes]:
        return [np.asarray(point[v.name]).tobytes() for v in self.plan.problem.variables]

    def _draw_ahead(self, count: int) -> tuple[Any, ...]:
        """Make some draws, return the first one's statistics and values, and keep the rest."""
        draws = np.empty((count, len(self._chain.state)))
        stats = np.empty((count, len(self._stat_names)))
        with self._blas:
            self._chain.run(draws, stats)
        values = [v.read(draws).astype(v.dtype) for v in self._outputs]
        values += [each.draw(draws, self._rng).astype(dtype) for each, dtype in self._imputers]
        self._ahead = zip(stats.tolist(), *values, strict=True)
        return next(self._ahead)

    def _review(self) -> SamplerWarning | None:
        advice = self._chain.advice()
        if advice is None:
            self._next_review *= 2
            return None
        return SamplerWarning(WarningType.CONVERGENCE, advice, "warn")
