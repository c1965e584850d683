"""One Markov chain: its state, its steps, and their tuning."""

import operator
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_polyagamma.core.adapt.adapters import Adapter
from pymc_polyagamma.core.adapt.tuner import Tuner
from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.compiled.foreign import passing_failures_on
from pymc_polyagamma.core.record import Problem
from pymc_polyagamma.core.steps.transition import LP_STAT, STAT_NAMES, Transition
from pymc_polyagamma.core.systems.workspace import Reference, Workspace


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that a chain needs to go on exactly as it would have."""

    state: Vector
    references: list[Reference]
    parts: list[dict[str, Any]]
    window: tuple[int, int] | None  # While it tunes: the number, and the draws left in it.
    is_cut_short: bool


class Tally(NamedTuple):
    """A step's `moves` for each draw, and the sum of their acceptance probabilities."""

    step: str
    variables: str
    moves: float
    accepted: float


def _read(part: Any) -> dict[str, Any]:
    found = {path: operator.attrgetter(path)(part) for path in part.tuned}
    return {path: v.copy() if isinstance(v, np.ndarray) else v for path, v in found.items()}


def _write(part: object, saved: dict[str, Any]) -> None:
    for path, value in saved.items():
        parent, _, name = path.rpartition(".")
        owner = operator.attrgetter(parent)(part) if parent else part
        if np.ndim(value) and value.shape == getattr(owner, name).shape:
            getattr(owner, name)[...] = value  # A kernel and its proposal may share an array.
        else:
            setattr(owner, name, value.copy() if np.ndim(value) else value)


class Chain:
    """Made by a `Sampler`. A driver may write to `state` between runs.

    The state may end in hidden precisions, which a draw leaves out.
    """

    stat_names = STAT_NAMES

    def __init__(
        self,
        problem: Problem,
        workspaces: list[Workspace],
        transition: Transition,
        adapters: Sequence[Adapter],
    ) -> None:
        self.problem, self.workspaces, self.state = problem, workspaces, transition.state
        self.transition, self.adapters = transition, adapters
        self.tuner: Tuner | None = None
        self.is_boosted, self.is_cut_short = True, False  # What a user could change.
        self.turns: AbstractContextManager[Any] = nullcontext()

    @property
    def tuning_left(self) -> int:
        """The draws until the tuner next decides, or 0 once it wants no more."""
        return self.tuner.draws_left if self.tuner else 0

    def run(self, draws: Matrix, stats: Matrix) -> None:
        """Fill `draws` and `stats`, without the GIL. How a run is split up is immaterial."""
        if draws.shape[1] != self.problem.size or stats.shape != (len(draws), len(STAT_NAMES)):
            raise ValueError("`draws` and `stats` do not have this chain's shapes")
        done = 0
        with passing_failures_on():
            while self.tuner and (count := min(self.tuner.draws_left, len(draws) - done)) > 0:
                self.transition.run(draws[done : done + count], stats[done : done + count])
                with self.turns:
                    self.tuner.advance(count)
                done += count
            self.transition.run(draws[done:], stats[done:])
        stats[:, LP_STAT] -= self.problem.log_jacobian(draws)

    def draw(self, count: int) -> Matrix:
        """Run, and return the draws without their statistics."""
        draws = np.empty((count, self.problem.size))
        self.run(draws, np.empty((count, len(STAT_NAMES))))
        return draws

    def impossible_states(self) -> Matrix:
        """Return the last few proposals that were rejected for a density of zero."""
        states = [x.values.rejected[: x.values.rejections] for x in self.workspaces]
        return np.vstack(states)[:, : self.problem.size]

    def stop_tuning(self) -> None:
        if tuner := self.tuner:
            self.is_cut_short = tuner.draws_left > 0 and 0 <= tuner.number < tuner.least_windows
            tuner.stop()
            self.tuner = None

    def steps_taken(self) -> list[Tally]:
        """Describe the steps since tuning."""
        draws, names = self.transition.observer.count, self.problem.names
        return [
            Tally(
                x.name, names(x.moved) if len(x.moved) else "", x.moves / draws, x.accepted / draws
            )
            for x in self.transition.steps
            if x.moves and not self.transition.gain
        ]

    def _tuned_parts(self) -> list[Any]:
        transition = self.transition
        parts = (transition.steps, self.adapters, transition.correction.supplies)
        return [transition, transition.observer, *(part for each in parts for part in each)]

    def snapshot(self) -> Snapshot:
        """Copy the chain's state."""
        tuner = self.tuner
        return Snapshot(
            self.state.copy(),
            [workspace.save_reference() for workspace in self.workspaces],
            [_read(part) for part in self._tuned_parts()],
            (tuner.number, tuner.draws_left) if tuner and self.transition.gain else None,
            self.is_cut_short,
        )

    def load(self, snapshot: Snapshot) -> None:
        """Take on the tuning and the statistics of a snapshot."""
        if self.tuner and snapshot.window:
            self.tuner.open_window(snapshot.window[0])
            self.tuner.draws_left = snapshot.window[1]
        for workspace, reference in zip(self.workspaces, snapshot.references, strict=True):
            workspace.load_reference(reference)
        for part, saved in zip(self._tuned_parts(), snapshot.parts, strict=True):
            _write(part, saved)
        self.is_cut_short = snapshot.is_cut_short

    def close(self) -> None:
        """Stop the chain's threads."""
        for workspace in self.workspaces:
            workspace.close()
