"""Give a verdict on what the package does with one model."""

import re
import traceback
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytensor

from pymc_polyagamma import NotConjugateError, explain
from tests.generated import grid as grids
from tests.generated.comparison import Statistics
from tests.generated.density import Density
from tests.generated.runs import run, time_limit

AGREES, REFUSED, WARNED, WRONG, CRASH, NO_TRUTH = VERDICTS = (
    "agrees", "refused", "warned", "wrong", "crash", "no truth",
)  # fmt: skip

_DRAWS, _LONGER = 1000, 10
_EVERY_STEP = 40  # One seed in so many goes through `pm.sample`, which takes longer.
# Gaps, in standard errors. One that is suspect is looked at again, with finer grids. It is wrong if
# a longer run confirms it, or if it is beyond doubt as it is.
_SUSPECT, _CONFIRMED, _BEYOND_DOUBT = 4, 5, 9
# Errors of the grid, in standard deviations. That of 4,000 independent draws is 0.016.
_WANTED_ERROR, _USABLE_ERROR = 0.025, 0.08


@dataclass(frozen=True)
class Judgement:
    verdict: str
    reason: str = ""  # Shared by failures of one kind, as far as can be told.
    detail: str = ""
    modes: int = 0  # 0 if the grid cannot tell.


def kind(reason):
    """Take the names and the numbers out of a reason's first words."""
    return " ".join(re.sub(r"'[^']*'|-?\d[\d.,e+]*", "_", reason).split())[:90]


class Truth:
    def __init__(self, model, case):
        self._rng = np.random.default_rng(case.seed)
        self.density = Density(model, case.withheld, case.supports)
        try:
            self.grid = grids.adapted(self.density, self._rng)
        except grids.NoMassError:
            self.error, self.modes = np.inf, 0
            return
        for factor in (4, 16, None):
            self._statistics = Statistics(self.density, self.grid)
            self.error = self._statistics.grid_error(self.grid)
            if self.error < _WANTED_ERROR or not factor:
                break
            self.grid = grids.refined(self.density, self._rng, self.grid, factor)
        self.modes = grids.count_modes(self.density, self.grid) if self.error < _USABLE_ERROR else 0

    def finer_grids(self, draws):
        """Lay two grids that also look where the draws are, in case the first missed a mode."""
        hints = self.density.read(draws)[0]
        return [
            grids.refined(self.density, self._rng, self.grid, 16, hints, turns)
            for turns in (True, False)
        ]

    def gap(self, draws, is_unreadable, among):
        """Return the largest gap from the grid with which the draws agree best."""
        gaps = [self._statistics.largest_gap(grid, draws, is_unreadable) for grid in among]
        return min(gaps, key=lambda gap: gap.errors)


def judge(case, sampler=run):
    """An exception from here is a fault of the generator or the grid, and not of the package."""
    # Recording where each variable of a graph was made takes a tenth of the time.
    with pytensor.config.change_flags(traceback__limit=0):
        model = case.build()
        with time_limit():
            truth = Truth(model, case)
        by_step = case.seed % _EVERY_STEP == _EVERY_STEP - 1

        def sampled(draws):
            try:
                return sampler(model, case.seed, draws, by_step)
            except Exception as error:
                raise _NoDrawsError from error

        return Judgement(*_verdict(model, truth, sampled), modes=truth.modes)


class _NoDrawsError(Exception):
    """The sampler raised the exception that is the cause of this one."""


def _verdict(model, truth, sampled):
    try:
        with time_limit():
            explanation = explain(model)
    except Exception as error:
        return _crash(error)
    try:
        first = sampled(_DRAWS)
        if not explanation.updated:
            return CRASH, "explain refuses a model that runs", explanation.summary
        return _verdict_on_draws(truth, first, sampled)
    except _NoDrawsError as failure:
        error = failure.__cause__
        if not isinstance(error, NotConjugateError):
            return _crash(error)
        if explanation.updated:
            return CRASH, "explain takes a model that is refused", str(error)
        return REFUSED, next(iter(explanation.left.values()), str(error))


def _verdict_on_draws(truth, first, sampled):
    logp, is_unreadable = truth.density.joint(first.draws)
    if impossible := np.sum(~np.isfinite(logp) & ~is_unreadable):
        return WRONG, "draws where PyMC's density is zero", f"{impossible} of {len(logp)}"
    if not truth.modes:
        return NO_TRUTH, "the grid is too rough", f"{truth.error:.2g} standard deviations"
    gap = truth.gap(first.draws, is_unreadable, [truth.grid])
    if first.warnings:
        return WARNED, first.warnings[0], str(gap)
    if gap.errors > _SUSPECT:
        finer = truth.finer_grids(first.draws)
        gap = truth.gap(first.draws, is_unreadable, finer)
        if gap.errors > _BEYOND_DOUBT:
            return WRONG, "far from the grid", str(gap)
        draws = sampled(_DRAWS * _LONGER).draws
        gap = truth.gap(draws, truth.density.joint(draws)[1], finer)
        if gap.errors > _CONFIRMED:
            return WRONG, "off the grid in a longer run too", str(gap)
    return AGREES, "", str(gap)


def _crash(error):
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if "pymc_polyagamma" in frame.filename] or frames
    place = f"{Path(ours[-1].filename).name}:{ours[-1].name}"
    return CRASH, f"{type(error).__name__} in {place}", str(error)
