"""One Markov chain: its state, its steps and their tuning, and what to say if they fail."""

import operator
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_polyagamma.core.adapt.adapters import Adapter
from pymc_polyagamma.core.adapt.tuner import Tuner
from pymc_polyagamma.core.arrays import Indices, Matrix, Vector
from pymc_polyagamma.core.compiled.foreign import passing_failures_on
from pymc_polyagamma.core.kernels.hmc import Hamiltonian
from pymc_polyagamma.core.record import Problem
from pymc_polyagamma.core.steps import LP_STAT, STAT_NAMES, Transition
from pymc_polyagamma.core.systems.workspace import Reference, Workspace

_LEAST_DRAWS_TO_JUDGE = 100
_POOR_EFFICIENCY = 0.03
# For each draw or trajectory. A heavy-tailed proposal, or a steep tail, makes a few in any model.
_RARE_BREAKDOWNS = 0.02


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


def advice(chain: Chain) -> str | None:
    """Judge the draws since tuning."""
    if chain.transition.gain or chain.transition.observer.count < _LEAST_DRAWS_TO_JUDGE:
        return None
    return _rounding(chain) or _mixing(chain) or _divergences(chain) or _indicators(chain)


def _rounding(chain: Chain) -> str | None:
    most = max(2, _RARE_BREAKDOWNS * chain.transition.observer.count)
    for step in chain.transition.steps:
        if step.divergences > most and not isinstance(step.kernel, Hamiltonian):
            return (
                f"{step.divergences} proposals for {chain.problem.names(step.moved)} were too "
                "extreme for floating point, so the far tail of the posterior may be cut off. "
                "Write group effects in the non-centred way, or give the scales tighter priors."
            )
    return None


def _mixing(chain: Chain) -> str | None:
    updated = chain.problem.updated_indices()
    correlations = np.maximum(chain.transition.observer.correlations(updated)[0], 0.0)
    correlations[np.isin(updated, _still_indicators(chain))] = 0.0
    efficiency = (1 - correlations.max()) / (1 + correlations.max())
    if efficiency >= _POOR_EFFICIENCY:
        return None
    label = chain.problem.label(updated[correlations.argmax()])
    changed = {"`boost`": not chain.is_boosted, "`tune`": chain.is_cut_short}
    remedy = "Take more draws, or use tighter priors where the data say little"
    if options := " and ".join(name for name, is_changed in changed.items() if is_changed):
        remedy = f"Leave {options} at the default"
    return (
        f"A chain mixed badly: {label} gains at most about {efficiency:.2g} effective draws "
        f"for each draw. {remedy}. If that is not enough, use NUTS."
    )


def _divergences(chain: Chain) -> str | None:
    steps = [step for step in chain.transition.steps if isinstance(step.kernel, Hamiltonian)]
    share = sum(x.divergences for x in steps) / max(1, sum(x.moves for x in steps))
    if share <= _RARE_BREAKDOWNS:
        return None
    return (
        f"{share:.0%} of the trajectories diverged, so a narrow part of the posterior of "
        f"{chain.problem.names()} may be unexplored. Tighten the priors where the data say "
        "little, or use a link or a transform under which all values are valid."
    )


def _indicators(chain: Chain) -> str | None:
    still = _still_indicators(chain)
    # Where the density is the whole posterior's, the search for other modes finds out more.
    if not len(still) or chain.problem.complete_system is not None:
        return None
    return (
        f"{chain.problem.labels(still, 1)} never changed. That is right where the data "
        "leave no doubt. If the chains disagree, they are stuck: use a narrower slab."
    )


def _still_indicators(chain: Chain) -> Indices:
    indicators = chain.problem.indicator_indices()
    return indicators[chain.transition.observer.squares[indicators] == 0]
