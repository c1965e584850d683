"""What the step method runs: a plan that its chains share, and a chain driven draw by draw."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.initial_point import PointType
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.chains import recipe, sampler
from pymc_polyagamma.core.chains.chain import Tally, advice
from pymc_polyagamma.core.propriety import check_propriety
from pymc_polyagamma.core.steps import LP_STAT
from pymc_polyagamma.errors import before_first_draw
from pymc_polyagamma.reading import Detection
from pymc_polyagamma.reading.explanation import left_to_nuts
from pymc_polyagamma.running import results, run, threads
from pymc_polyagamma.running.starts import start_at, state_at, without_initval

LP = "model_logp"  # PyMC's name for it, until the result is converted.
# PyMC stacks the statistics of equal name, which would give NUTS's own another dimension.
DIVERGING_BESIDE_NUTS = "polyagamma_diverging"

# What a draw costs in `pm.sample` itself, in ns. These are constants so that a seed repeats.
_PYMC_OVERHEAD, _OVERHEAD_BESIDE_OTHERS = 2e4, 1e5
_PIPE_COST = 7e4  # Of passing a draw from one of PyMC's processes to another.
_BATCH_COST = 2e6
_FIRST_REVIEW = 500
_MOST_SENT, _MOST_NUMBERS_SENT = 32, 200_000  # Of states, each time that a chain has doubled.


class StepPlan:
    """All that a step's chains share.

    `stats` has the types of its statistics. `lp` is among them only if no step comes after ours.
    """

    def __init__(self, model: pm.Model, detection: Detection, boost: recipe.BoostOption) -> None:
        self.problem = detection.problem
        self.imputers = detection.imputers
        self.defaults = {name: detection.initial_point[name] for name in without_initval(model)}
        state = state_at(self.problem, detection.initial_point)
        check_propriety(self.problem, state)
        overhead = _OVERHEAD_BESIDE_OTHERS if detection.left else _PYMC_OVERHEAD
        self.sampler = sampler.Sampler(self.problem, boost=boost, overhead=overhead)
        with threads.one_blas_thread():
            self.sampler.prepare(state)

        self.diverging = DIVERGING_BESIDE_NUTS if left_to_nuts(model, detection) else "diverging"
        names = (name for name in self.sampler.stat_names if name not in ("diverging", "lp"))
        self.stats: dict[str, type] = dict.fromkeys(names, np.float64) | {self.diverging: bool}
        self._constant, self._density = detection.audit.constant, None
        if not detection.left:
            self.stats[LP] = np.float64
            if not self.sampler.reports_lp:
                run.log.info("`lp` will be NaN, as a draw reads few rows. Our sample() gives it.")
            elif np.isnan(self._constant):
                self._density = results.compiled_lp(model, detection)

    @property
    def is_quicker_than_a_pipe(self) -> bool:
        return self.sampler.cost + self.sampler.lp_cost < _PIPE_COST

    def at_default(self, point: PointType) -> set[str]:
        """Name the variables that start where PyMC puts them: a step is not told of `initvals`."""
        return {
            name
            for name, default in self.defaults.items()
            if np.shape(point[name]) == np.shape(default) and np.allclose(point[name], default)
        }

    def report(self, numbers: Vector, point: PointType) -> dict[str, Any]:
        """Turn the core's statistics of a draw into the step's."""
        stats = dict(zip(self.sampler.stat_names, numbers.tolist(), strict=True))
        stats[self.diverging], partial = bool(stats.pop("diverging")), stats.pop("lp")
        if LP in self.stats:
            stats[LP] = float(self._density(point)) if self._density else partial + self._constant
        return stats


class Evidence(NamedTuple):
    """What a chain sends for the review of its run: some states since it last did so."""

    chain: int
    draws: int
    states: Matrix
    impossible: Matrix
    steps: list[Tally]


class StatsWithEvidence(dict[str, Any]):
    """A draw's statistics. The attribute reaches the main process with them, and no trace."""

    evidence: Evidence


@dataclasses.dataclass
class _Progress:
    """Where a walk stands. `ahead` has a batch's statistics, states and values, `used` in part."""

    name: int
    length: int | None
    batch: int
    next_review: int
    drawn: int = 0
    ahead: list[np.ndarray] = dataclasses.field(default_factory=lambda: [np.empty(0)])
    used: int = 0
    returned: list[bytes] | None = None
    unsent: list[Vector] = dataclasses.field(default_factory=list)


class Walk:
    """One chain, driven a draw at a time."""

    def __init__(
        self, plan: StepPlan, chain: sampler.Chain, rng: np.random.Generator, progress: _Progress
    ) -> None:
        self.plan, self._chain, self._rng, self._progress = plan, chain, rng, progress
        self._blas = threads.one_blas_thread(plan.sampler.uses_blas)
        self._most_sent = min(_MOST_SENT, 1 + _MOST_NUMBERS_SENT // plan.problem.size)
        self._outputs = [v for v in plan.problem.variables if v.updated]
        self._imputers = [each.for_one_thread() for each in plan.imputers]
        self._names = [v.name for v in self._outputs] + [each.name for each in plan.imputers]

    @classmethod
    def begin(
        cls, plan: StepPlan, point: PointType, rng: np.random.Generator, draws: int | None
    ) -> "Walk":
        start = start_at(plan.problem, point, plan.at_default(point), rng)
        with threads.one_blas_thread(plan.sampler.uses_blas), before_first_draw():
            chain = plan.sampler.chain(start.state, rng, jitter=start.jitter)
        # PyMC 5 does not say how long a chain will be, so it is reviewed whenever it has doubled.
        progress = _Progress(int(rng.integers(2**62)), draws, 1, draws or _FIRST_REVIEW)
        walk = cls(plan, chain, rng, progress)
        # Where no other step moves the point, draws are made ahead, which costs less for each.
        if point.keys() == set(walk._names):
            walk._progress.batch = threads.batch_length(plan.sampler, _BATCH_COST)
        return walk

    @classmethod
    def resume(cls, plan: StepPlan, saved: dict[str, Any], rng: np.random.Generator) -> "Walk":
        with threads.one_blas_thread(plan.sampler.uses_blas):
            chain = plan.sampler.restore(sampler.Snapshot(**saved["chain"]))
        return cls(plan, chain, rng, _Progress(**saved["progress"]))

    def saved(self) -> dict[str, Any]:
        """Return all that `resume` needs, in plain containers, which PyMC can compare."""
        return {"chain": vars(self._chain.snapshot()), "progress": vars(self._progress)}

    def advance(self, point: PointType, tune: bool) -> tuple[PointType, list[dict[str, Any]]]:
        """Make a draw from `point`, or at the first call from the start that was chosen for it."""
        now = self._progress
        if now.returned is not None and now.returned != self._fingerprint(point):
            now.used, now.batch = len(now.ahead[0]), 1
            for variable in self.plan.problem.variables:
                variable.write(self._chain.state, point[variable.name])
        if not tune:
            if not now.drawn:
                self._chain.stop_tuning()
            now.drawn += 1
        if now.used == len(now.ahead[0]):
            now.ahead, now.used = self._draw_ahead(1 if tune else now.batch, point), 0
        numbers, state, *values = [array[now.used, ...] for array in now.ahead]
        now.used += 1
        # The trace reads the values by position, so their order must stay.
        point = {**point, **dict(zip(self._names, values, strict=True))}
        now.returned = self._fingerprint(point)
        stats = self.plan.report(numbers, point)
        stats["warning"] = self._review() if now.drawn == now.next_review else None
        return point, [stats if tune else self._with_evidence(stats, state)]

    def _fingerprint(self, point: PointType) -> list[bytes]:
        return [np.asarray(point[v.name]).tobytes() for v in self.plan.problem.variables]

    def _draw_ahead(self, count: int, like: PointType) -> list[np.ndarray]:
        """Make some draws, and return their statistics, their states and each variable's values."""
        draws = np.empty((count, self.plan.problem.size))
        stats = np.empty((count, len(self.plan.sampler.stat_names)))
        with self._blas:
            self._chain.run(draws, stats)
        values = [v.read(draws).astype(v.dtype) for v in self._outputs]
        values += [
            x.draw(draws, self._rng, stats[:, LP_STAT]).astype(like[x.name].dtype)
            for x in self._imputers
        ]
        return [stats, draws, *values]

    def _review(self) -> SamplerWarning | None:
        if (message := advice(self._chain)) is None:
            self._progress.next_review *= 2
            return None
        return SamplerWarning(WarningType.CONVERGENCE, message, "warn")

    def _with_evidence(self, stats: dict[str, Any], state: Vector) -> dict[str, Any]:
        """Keep some states, and send them whenever the chain has doubled, and at its end."""
        now = self._progress
        next_doubling = 1 << (now.drawn - 1).bit_length()
        is_due = now.drawn in (next_doubling, now.length)
        if is_due or now.drawn % max(1, next_doubling // (2 * self._most_sent)) == 0:
            now.unsent.append(state.copy())
        if not is_due:
            return stats
        sent, states, now.unsent = StatsWithEvidence(stats), np.array(now.unsent), []
        impossible, steps = self._chain.impossible_states(), self._chain.steps_taken()
        sent.evidence = Evidence(now.name, now.drawn, states, impossible, steps)
        return sent
