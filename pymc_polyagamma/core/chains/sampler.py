"""The numerical core's front door: lays a problem out once, and makes chains for it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_polyagamma.core.arrays import Vector, Words
from pymc_polyagamma.core.chains.chain import Chain, Snapshot
from pymc_polyagamma.core.chains.schedule import Assignment, BoostOption, LocalPlan, Schedule
from pymc_polyagamma.core.chains.start import Start, disperse, find_start
from pymc_polyagamma.core.chains.tuning import SETTLING_SWEEPS, Tuner, matching_sweeps, sweeps_in
from pymc_polyagamma.core.compiled.jit import no_garbage_collection
from pymc_polyagamma.core.moves.funnel import Funnel
from pymc_polyagamma.core.moves.move import STAT_NAMES
from pymc_polyagamma.core.record import Problem
from pymc_polyagamma.core.rows.interface import RowLayout
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.core.systems.workspace import Workspace, passing_failures_on
from pymc_polyagamma.core.variates.stream import new_stream

__all__ = ["Chain", "Sampler", "Snapshot"]

# A reference settles quickly. Scales take longer, and other steps longer still.
_WINDOWS, _WINDOWS_WITH_SCALES, _WINDOWS_BESIDE_OTHERS = 3, 4, 6


def lay_out(problem: Problem, rows: Sequence[RowLayout] | None = None) -> list[SystemLayout]:
    """Lay out each system, or raise `TooLargeError`."""
    ends = np.sort([variable.span.stop for variable in problem.variables])
    groups = np.searchsorted(ends, np.arange(problem.size), side="right")
    return [
        SystemLayout(system, groups[system.coefficients], rows[k] if rows else None)
        for k, system in enumerate(problem.systems)
    ]


def _every_move(layout: SystemLayout) -> Assignment:
    """Return an assignment under which every kind of move that might be needed is compiled."""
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
    ) -> None:
        if not isinstance(boost, bool | np.bool_) and boost != "auto":
            raise ValueError(f"`boost` must be 'auto', True or False, not {boost!r}.")
        self.problem, self.boost, self.overhead = problem, boost, overhead
        self._given_layouts, self._starts = layouts, list[Start]()
        self.layouts = lay_out(problem, layouts)
        self._local_plans = [LocalPlan(layout) for layout in self.layouts]
        blocks = [b for each in self.layouts for _, own in each.phases for b in own]
        blocks += [block for each in self.layouts for block in each.reference_blocks]
        self.uses_blas = any(block.uses_blas for block in blocks)
        self.uses_blas |= any(len(system.parameters) for system in problem.systems)

        # Building a chain compiles it, so that forked workers inherit the code.
        state = np.zeros(problem.size)
        trial = self._build(
            state, new_stream(np.random.default_rng(0)), 1, list(map(_every_move, self.layouts))
        )
        sweep_cost = sum(move.cost(move.repeats) for move in trial.transition.moves)
        sweeps = matching_sweeps(sweep_cost, overhead) if boost else 1
        self.cost = sweeps * sweep_cost
        settling = SETTLING_SWEEPS * any(move.needs_settling for move in trial.transition.moves)
        self.tuning_draws = (
            math.ceil((sweeps_in(self._least_windows() + 1) + settling) / sweeps) + 6
        )

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = (self.problem, self.boost, self.overhead, self._given_layouts)
        return type(self), arguments, {"_starts": self._starts}

    def _least_windows(self) -> int:
        if not all(variable.updated for variable in self.problem.variables):
            return _WINDOWS_BESIDE_OTHERS
        has_theta = any(system.values for system in self.problem.systems)
        return _WINDOWS_WITH_SCALES if has_theta else _WINDOWS

    def prepare(self, state: Vector) -> None:
        """Check the problem and find the mode, given the θ in `state`. Call it before `chain`."""
        state = np.array(state, dtype=float)
        workspaces = [Workspace(layout, state) for layout in self.layouts]
        with passing_failures_on(workspaces):
            self._starts = [find_start(workspace, self.problem) for workspace in workspaces]

    def chain(
        self,
        state: Vector,
        rng: np.random.Generator,
        jitter: np.ndarray | None = None,
        threads: int = 1,
    ) -> Chain:
        """Start a chain at a copy of `state`, with the elements in the mask `jitter` dispersed."""
        chain = self._build(
            state, new_stream(rng), threads, [each.assignment for each in self._starts]
        )
        for workspace, start in zip(chain.workspaces, self._starts, strict=True):
            workspace.load_reference(start.reference)
        updated = self.problem.updated_positions()
        wanted = np.zeros(len(state), dtype=bool)
        if jitter is not None:
            wanted[updated] = jitter[updated]
            for system, start in zip(self.problem.systems, self._starts, strict=True):
                own = system.coefficients
                chain.state[own] = np.where(wanted[own], start.mode, chain.state[own])
            disperse(chain.workspaces, wanted, rng)
        with passing_failures_on(chain.workspaces):
            for move in chain.transition.moves:
                move.prepare(wanted, rng)
        chain.tuner = self._tuner(chain)
        return chain

    def _tuner(self, chain: Chain) -> Tuner:
        options = (self._least_windows(), self.overhead, bool(self.boost))
        return Tuner(chain.transition, chain.workspaces, self.problem.updated_positions(), *options)

    def restore(self, snapshot: Snapshot, threads: int = 1) -> Chain:
        """Make a chain that goes on exactly as the one in the snapshot would have."""
        assignments = [each.assignment for each in self._starts]
        chain = self._build(snapshot.state, snapshot.stream.copy(), threads, assignments)
        chain.tuner = self._tuner(chain) if snapshot.window else None
        chain.load(snapshot)
        return chain

    def _build(
        self, state: Vector, stream: Words, threads: int, assignments: Sequence[Assignment]
    ) -> Chain:
        state = np.array(state, dtype=float)
        if state.shape != (self.problem.size,):
            raise ValueError(f"expected a state of {self.problem.size} numbers, not {state.shape}")
        workspaces = [Workspace(layout, state, threads) for layout in self.layouts]
        moves = [
            move
            for workspace, local, own in zip(
                workspaces, self._local_plans, assignments, strict=True
            )
            for move in Schedule(workspace, local, self.boost, own).moves()
        ]
        return Chain(self.problem, workspaces, moves, stream)
