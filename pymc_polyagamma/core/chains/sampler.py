"""The numerical core's front door: lays a problem out once, and makes chains for it."""

import contextlib
import dataclasses
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from pymc_polyagamma.core.adapt.settings import Settings
from pymc_polyagamma.core.adapt.tuner import Tuner
from pymc_polyagamma.core.arrays import Matrix, Vector, Words
from pymc_polyagamma.core.chains import chain, start
from pymc_polyagamma.core.chains.chain import Chain, Snapshot
from pymc_polyagamma.core.chains.recipe import BoostOption, LocalPlan, Recipe
from pymc_polyagamma.core.chains.start import Origin, find_origin, place_chain
from pymc_polyagamma.core.compiled.foreign import passing_failures_on
from pymc_polyagamma.core.compiled.jit import no_garbage_collection
from pymc_polyagamma.core.compiled.struct import compile_classes
from pymc_polyagamma.core.geometry.probing import Assignment
from pymc_polyagamma.core.geometry.scales import Funnel
from pymc_polyagamma.core.record import Affine, Effects, GaussianRows, Problem, System
from pymc_polyagamma.core.rows.interface import RowLayout
from pymc_polyagamma.core.steps import STAT_NAMES, Step, Transition
from pymc_polyagamma.core.systems.layout import Route, SystemLayout
from pymc_polyagamma.core.systems.prior import given_precisions
from pymc_polyagamma.core.systems.workspace import Reference, Workspace
from pymc_polyagamma.core.tall.expansion import Expansion
from pymc_polyagamma.core.tall.subsampling import (
    Correction,
    SubsampledTest,
    Subsampling,
    compile_subsampling,
    expand_tall_parts,
    tall_parts,
)
from pymc_polyagamma.core.variates.stream import Random, new_stream

__all__ = ["Chain", "Sampler", "Snapshot"]

_QUICK = 1e5
_WHOLE_SHARE = 0.2  # The cost of the sweeps that read all the rows, beside the subsampled ones'.
_LONGEST_LP_PASS = 1e6  # For a driver that has an overhead, and so cannot put the pass off.
# Subsampled draws take less time than preparing for them, so a few sweeps each come nearly free.
_SUBSAMPLED_OVERHEAD = 30_000.0
_RIDGE = 1e-7  # As a share of each effect's curvature, so that collinear ones have a peak.
_NEWTON_TOLERANCE, _MOST_NEWTON_STEPS = 0.05, 30
_LEAST_ACCEPTANCE = 0.4
_LEAST_GAIN = 1.5
_WINDOWS_TO_ARRIVE = 2  # Near the centre. Until then, the trial reads all the rows.


def lay_out(
    problem: Problem, rows: Sequence[RowLayout] | None = None, route: Route | None = None
) -> list[SystemLayout]:
    """Lay out each system, or raise `TooLargeError`."""
    ends = np.sort([variable.span.stop for variable in problem.variables])
    groups = np.searchsorted(ends, np.arange(problem.size), side="right")
    return [
        SystemLayout(system, groups[system.coefficients], rows[k] if rows else None, route)
        for k, system in enumerate(given_precisions(problem))
    ]


def check_boost(boost: object) -> None:
    if not isinstance(boost, bool | np.bool_) and boost != "auto":
        raise ValueError(f"`boost` must be 'auto', True or False, not {boost!r}.")


def _every_step(layout: SystemLayout) -> Assignment:
    """Return an assignment under which every kind of step that might be needed is compiled."""
    scales, parameters = layout.system.scales, layout.system.parameters
    funnels = [Funnel(int(parameters[0]), parameters[1:], 1.0)] if len(parameters) > 5 else []
    return Assignment([scales] * len(layout.reference_blocks), funnels)


class Sampler:
    """What all chains of a problem share. Making one compiles what they need.

    `overhead` is the driver's own cost for a draw, in nanoseconds; cheap sweeps are repeated to
    match it. `layouts` replace each system's likelihoods, for rows that are held elsewhere.
    """

    stat_names = STAT_NAMES

    @no_garbage_collection()
    def __init__(
        self,
        problem: Problem,
        boost: BoostOption = "auto",
        overhead: float = 0.0,
        layouts: Sequence[RowLayout] | None = None,
        settings: Settings | None = None,
    ) -> None:
        check_boost(boost)
        self.settings = settings or Settings()
        if not boost:  # Then each draw is one sweep, as published.
            self.settings = dataclasses.replace(self.settings, most_sweeps=1)
        self.problem, self.boost, self.overhead = problem, boost, overhead
        self._given_layouts = layouts
        self._origin: Origin | None = None
        self.layouts = lay_out(problem, layouts, self.settings.route)
        if any(each.by_column for each in self.layouts):
            efficiency = self.settings.least_by_column, self.settings.efficiency[1]
            self.settings = dataclasses.replace(self.settings, efficiency=efficiency)
        blocks = [b for each in self.layouts for _, own in each.phases for b in own]
        blocks += [block for each in self.layouts for block in each.reference_blocks]
        self.uses_blas = any(block.uses_blas for block in blocks)
        self.uses_blas |= any(len(system.parameters) for system in problem.systems)

        is_tall = len(self.layouts) == 1 and bool(tall_parts(self.layouts[0]))
        self._may_subsample = is_tall and bool(boost) and "HMC" not in self.settings.omitted

        # All is compiled now, so that forked workers inherit the code.
        if self._may_subsample:
            compile_subsampling()
        self._subsample_with(None)
        self._whole_cost = self._sweep_cost
        # Quick chains take turns in Python, so that one is back in compiled code the sooner.
        self._turns = threading.Lock() if self.cost < _QUICK else contextlib.nullcontext()

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = (self.problem, self.boost, self.overhead, self._given_layouts, self.settings)
        expansion = self._subsampling and self._subsampling.expansion
        return type(self), arguments, (self._origin, expansion)

    def __setstate__(self, state: tuple[Origin | None, Expansion | None]) -> None:
        self._origin, expansion = state
        if expansion:
            self._subsample_with(Subsampling(self.layouts[0], expansion))

    def _subsample_with(self, subsampling: Subsampling | None) -> None:
        """Plan the steps, with or without subsampling, and compile them and count their costs."""
        self._subsampling = subsampling
        self._local_plans = [LocalPlan(x, self.boost, bool(subsampling)) for x in self.layouts]
        state = np.zeros(self.problem.size)
        trial = self._build(state, new_stream(), 1, list(map(_every_step, self.layouts)))
        compile_classes()
        tuner, self._sweep_cost = self._tuner(trial), trial.transition.sweep_cost()
        self.cost = trial.transition.sweeps * self._sweep_cost
        self.tuning_draws, self._least_windows = tuner.usual_draws(), tuner.least_windows

    @property
    def origin(self) -> Origin:
        assert self._origin, "`prepare` comes first"
        return self._origin

    @property
    def reports_lp(self) -> bool:
        """Whether each draw comes with `lp`, which for a subsampled draw takes a pass."""
        affordable = _LONGEST_LP_PASS if self.overhead else 0.0
        return not self._subsampling or self.layouts[0].rows.evaluate_cost <= affordable

    @property
    def lp_cost(self) -> float:
        """The counted operations that `lp` adds to the `cost` of a subsampled draw."""
        return self.layouts[0].rows.evaluate_cost if self._subsampling and self.reports_lp else 0.0

    def log_density_of(self, system: int = 0) -> Callable[[Matrix], Vector]:
        """Return a function from states to one system's `lp`, which reads all the rows."""
        workspace = Workspace(self.layouts[system], self._whole_state(np.zeros(self.problem.size)))

        def log_densities(states: Matrix) -> Vector:
            lp = np.empty(len(states))
            with passing_failures_on():
                workspace.density.lp_at(np.ascontiguousarray(states), lp)
            return lp

        return log_densities

    @property
    def density_cost(self) -> float:
        """The counted operations of the log density at one state."""
        return sum(
            x.rows.evaluate_cost + x.design_cost + x.effects_cost + x.prior.cost + x.values_cost
            for x in self.layouts
        )

    @property
    def tuning_cost(self) -> float:
        """About the counted operations of tuning a chain that reads all the rows."""
        return self._whole_cost * self.settings.sweeps_in(self._least_windows)

    def prepare(self, state: Vector) -> None:
        """Check the problem and find a mode, starting from `state`. Call it before `chain`."""
        state = self._whole_state(state)
        workspaces = [Workspace(layout, state) for layout in self.layouts]
        with passing_failures_on():
            self._origin = find_origin(workspaces, self.problem)
            if self._may_subsample:
                self._try_subsampling(workspaces[0], self._origin)

    def _try_subsampling(self, workspace: Workspace, origin: Origin) -> None:
        if (subsampling := propose_subsampling(workspace)) is None:
            return
        self._origin = origin._replace(references=[workspace.save_reference()])
        self._subsample_with(subsampling)
        # The trial only chooses between exact samplers, and all chains must choose alike.
        jitter, rng = np.ones(self.problem.size, bool), np.random.default_rng(0)
        with contextlib.closing(self.chain(workspace.state, rng, jitter, width=0.0)) as trial:
            trial.transition.reports_lp = False
            if not pays(subsampling, trial):
                self._origin = origin
                self._subsample_with(None)

    def chain(
        self,
        state: Vector,
        rng: np.random.Generator,
        jitter: np.ndarray | None = None,
        threads: int = 1,
        width: float = 1.0,
    ) -> Chain:
        """Start a chain from a copy of `state`. Only the elements in the mask `jitter` may move.

        They are jittered by up to `width`, and the coefficients then climb to a mode.
        """
        updated = self.problem.updated_indices()
        with self._turns, passing_failures_on():
            chain = self._build(state, new_stream(rng), threads)
            wanted, correction = np.zeros(len(chain.state), dtype=bool), chain.transition.correction
            wanted[updated] = False if jitter is None else jitter[updated]
            if not self.problem.has_concave_coefficients:  # A surrogate knows of only one mode.
                correction.open(False)
            place_chain(chain.workspaces, self.problem, self.origin, wanted, rng, width)
            correction.review(is_tuning=True)
            for adapter in chain.adapters:
                adapter.prepare()
            chain.turns, chain.tuner = self._turns, self._tuner(chain)
        return chain

    def _tuner(self, chain: Chain) -> Tuner:
        least = _SUBSAMPLED_OVERHEAD if self._subsampling else 0.0
        overhead = max(self.overhead + self.lp_cost, least)
        parts = (chain.transition, chain.adapters, chain.workspaces)
        return Tuner(*parts, self.problem, self.settings, overhead)

    def restore(self, snapshot: Snapshot, threads: int = 1) -> Chain:
        """Make a chain that goes on exactly as the one in the snapshot would have."""
        chain = self._build(snapshot.state, new_stream(), threads)
        chain.tuner = self._tuner(chain) if snapshot.window else None
        chain.load(snapshot)
        return chain

    def _build(
        self, state: Vector, stream: Words, threads: int, assignments: Sequence[Assignment] = ()
    ) -> Chain:
        assignments, subsampling = assignments or self.origin.assignments, self._subsampling
        state = self._whole_state(state)
        wrap = [subsampling.surrogate] if subsampling else []
        workspaces = [Workspace(layout, state, threads, *wrap) for layout in self.layouts]
        recipes = [
            Recipe(*parts, self.boost, subsampling, self.settings)
            for parts in zip(workspaces, self._local_plans, assignments, strict=True)
        ]
        steps, correction = [step for recipe in recipes for step in recipe.steps], Correction()
        if subsampling:
            correction = subsampling.test(workspaces[0], self._rest_period(steps))
        transition = Transition([x.density for x in workspaces], steps, correction, Random(stream))
        adapters = [adapter for recipe in recipes for adapter in recipe.adapters]
        chain = Chain(self.problem, workspaces, transition, adapters)
        chain.transition.reports_lp, chain.is_boosted = self.reports_lp, bool(self.boost)
        return chain

    def _whole_state(self, state: Vector) -> Vector:
        """Copy a state, and add the hidden precisions if it lacks them."""
        size = self.problem.size
        whole = np.ones(size + sum(system.heavy_rows for system in self.problem.systems))
        if np.shape(state) not in ((size,), whole.shape):
            raise ValueError(f"expected a state of {size} numbers, not {np.shape(state)}")
        whole[: len(state)] = state
        return whole

    def _rest_period(self, steps: Sequence[Step]) -> int:
        """Return after how many subsampled sweeps there is one that reads all the rows."""
        subsampled = sum(step.cost(step.frequency) for step in steps if not step.uses_omega)
        return 1 + math.ceil(self._whole_cost / (_WHOLE_SHARE * subsampled))


def propose_subsampling(workspace: Workspace) -> Subsampling | None:
    """Expand the rows, if the counted costs allow a gain. The workspace must be at the mode."""
    layout = workspace.layout
    if layout.system.is_varying:
        workspace.load_reference(_at_likeliest_effects(workspace))
    if (expansion := expand_tall_parts(layout, workspace.reference)) is None:
        return None
    subsampling = Subsampling(layout, expansion)
    cost = subsampling.test_cost() + subsampling.evaluate_cost
    return subsampling if _LEAST_GAIN * cost < layout.rows.evaluate_cost else None


def _at_likeliest_effects(workspace: Workspace) -> Reference:
    """Climb the likelihood alone. Where subsampling can pay, no prior moves the posterior far."""
    rows, reference, size = workspace.layout.rows, workspace.reference, workspace.layout.effects
    (first, second), each, none = rows.curvature_pattern, np.arange(size), np.zeros(size, np.int64)
    curvature = np.bincount(first, abs(reference.gram) * (first == second), size)
    ridge = np.where(curvature > 0, _RIDGE * curvature, 1.0)
    prior = GaussianRows("", Affine(-reference.anchor, (), eye_array(size).tocsr()), ridge, none)
    effects = Effects(size, each, each, none, np.ones(size))
    system = System(slice(0, size), effects, (), (prior,), None, none[:0])
    plain = Workspace(SystemLayout(system, none, rows), reference.anchor.copy())
    plain.load_reference(workspace.save_reference())
    start.climb(plain, _NEWTON_TOLERANCE, _MOST_NEWTON_STEPS)
    return plain.save_reference()


def pays(subsampling: Subsampling, trial: chain.Chain) -> bool:
    """Tune a subsampled chain, and judge by its last window."""
    test, pass_cost = trial.transition.correction, subsampling.layout.rows.evaluate_cost
    assert isinstance(test, SubsampledTest)
    while count := trial.tuning_left:
        if test.period == 1 and trial.tuner and trial.tuner.number >= _WINDOWS_TO_ARRIVE:
            return False
        test.tests = test.far_tests = test.passed = test.spans = 0
        trial.draw(count)
    if test.passed <= _LEAST_ACCEPTANCE * test.tests:
        return False
    cost = subsampling.evaluate_cost + subsampling.test_cost(test.spans / test.tests)
    cost += 2 * pass_cost * test.far_tests / test.tests
    # A chain that moves with the chance a gains a/(2 − a) effective draws with each try.
    return _LEAST_GAIN * cost * (2 * test.tests / test.passed - 1) < pass_cost
