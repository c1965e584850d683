"""Where chains start: about the coefficients' mode, which Newton's method finds.

Where the coefficients are known to have one mode given θ, all chains share one search for it.
Otherwise each starts as NUTS would, from the initial point and a jitter, and climbs from there.
θ is jittered in either case. No start has a density of zero.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_polyagamma.core import plain_density, record
from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.compiled.foreign import passing_failures_on
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.geometry.probing import Assignment, assign
from pymc_polyagamma.core.solvers.solver import Block
from pymc_polyagamma.core.systems.density import Conditional
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.core.systems.workspace import Reference, Workspace
from pymc_polyagamma.errors import NotConjugateError

# Under a vague prior, separated data gain about one unit of logit with each step.
_MOST_STEPS = 200
_MOST_BACKTRACKS = 80
_SUFFICIENT_GAIN = 1e-4  # Armijo's condition.
# Rounding in the Gram matrix, about 1e-15 of its entries, must stay far below this eigenvalue.
_LEAST_EIGENVALUE = 1e-12
_NAMED_COLUMNS = 6
_NEWTON_TOLERANCE = 0.05
_MOST_NEWTON_STEPS = 60
_DISPERSION = 1.3
_JITTER_TRIES, _HALVINGS = 10, 30
# A jitter of 1 on the coefficient of a raw column would leave its rows saturated, with no slope.
_LARGEST_SHIFT = 5.0
# Tuning is too short to return from a start whose log density is this many times the anchor's.
_HOPELESS = 10.0
_NUDGE = 0.01  # Initial points often lie on a saddle or a kink.


def climb(
    workspace: Workspace, tolerance: float, most_steps: int = _MOST_STEPS, stays_near: bool = False
) -> bool:
    """Climb block by block, and say whether Newton's decrement fell below `tolerance`.

    The reference must be fitted to the present state, and is left so. With `stays_near`, the first
    steps are short, so as not to jump over the nearest mode.
    """
    height = workspace.density.exact(VALUE)
    for step in range(most_steps):
        before = height
        decrement = 0.0
        for block in workspace.blocks:
            own, height = _newton_step(block, height, 2.0**step if stays_near else math.inf)
            decrement += own
        workspace.fit_reference()
        if decrement < tolerance or not height > before:
            # Rounding hides a gain that is far below the size of the log density.
            return decrement < max(tolerance, 1e-10 * abs(height))
    return False


def _newton_step(block: Conditional, height: float, longest: float) -> tuple[float, float]:
    if math.isnan(block.whiten_position()):
        return math.inf, height
    start = block.position.copy()
    decrement, share = float(start @ start), 1.0
    block.density.save()
    if longest < math.inf:
        block.move_to(0 * start)
        change = block.density.state - block.density.saved_state
        share = longest / max(longest, abs(change).max(initial=0))
        block.density.restore()
    for _ in range(_MOST_BACKTRACKS):
        # Only the difference from `position` counts, and a tiny share must not be rounded away.
        block.position[:] = 0
        block.move_to(-share * start)
        reached = block.density.exact(VALUE)
        enough = height + _SUFFICIENT_GAIN * share * decrement - 1e-13 * abs(height)
        if enough <= reached < math.inf:
            return decrement, reached
        block.density.restore()
        share /= 3
    return decrement, height


def find_mode(system: record.System, state: Vector) -> tuple[Vector, Matrix]:
    """Return the mode of the coefficients, given the θ in `state`, and the precision there.

    Raises `FloatingPointError` if the search does not converge.
    """
    workspace = _whole_block(system, np.array(state, dtype=float))
    workspace.density.coefficients[:] = 0
    with passing_failures_on():
        if is_valid := workspace.values.refresh():
            workspace.fit_reference()
        if not (is_valid and climb(workspace, 1e-12)):
            raise FloatingPointError(
                "The search for the mode did not converge. Centre and scale the covariates, and "
                "check that every coefficient has a proper prior."
            )
        if not all(rows.family.is_concave for rows in system.likelihoods):
            exact = (replace(rows, family=rows.family.unclipped()) for rows in system.likelihoods)
            workspace = _whole_block(replace(system, likelihoods=tuple(exact)), workspace.state)
            workspace.values.refresh()
            workspace.fit_reference()
    solver = workspace.blocks[0].solvers[0]
    solver.assemble(workspace.reference.gram, workspace.values.numbers)
    lower = np.tril(solver.numbers[: system.size**2].reshape(system.size, system.size))
    return workspace.density.coefficients.copy(), lower + np.tril(lower, -1).T


def _whole_block(system: record.System, state: Vector) -> Workspace:
    layout = SystemLayout(system, np.zeros(system.size, int), route="blocks")
    couplings = layout.couplings(layout.rows.curvature_pattern)
    layout.reference_blocks = [Block(np.arange(system.size), system.effects, couplings)]
    return Workspace(layout, state)


class Origin(NamedTuple):
    """What all chains' starts share.

    `anchor` is a state of positive density: the coefficients' mode if they have only one, and
    otherwise about the initial point. `widths` are those of each element's jitter. The `references`
    and `assignments`, one for each system, were made at the mode that is uphill from the anchor.
    """

    anchor: Vector
    widths: Vector
    references: Sequence[Reference]
    assignments: Sequence[Assignment]


def find_origin(workspaces: Sequence[Workspace], problem: record.Problem) -> Origin:
    """Check the problem about the workspaces' state, and leave that state at a mode."""
    state, rng = workspaces[0].state, np.random.default_rng(0)
    widths = _jitter_widths(problem, len(state))
    _make_possible(workspaces, problem, rng)
    if problem.has_concave_coefficients:
        [workspace] = workspaces
        _start_from_zero(workspace)
        workspace.fit_reference()
        _check_conditioning(workspace, problem)
        climb(workspace, _NEWTON_TOLERANCE, _MOST_NEWTON_STEPS)
        anchor = state.copy()
    else:
        _draw_near(workspaces, lambda x: x + _NUDGE * widths * rng.uniform(-1, 1, len(x)))
        anchor = state.copy()
        _climb_nearby(workspaces)
        for workspace in workspaces:
            _check_conditioning(workspace, problem)
    references = [workspace.save_reference() for workspace in workspaces]
    return Origin(anchor, widths, references, [assign(x, problem.variables) for x in workspaces])


def place_chain(
    workspaces: Sequence[Workspace],
    problem: record.Problem,
    origin: Origin,
    jitter: np.ndarray,
    rng: np.random.Generator,
    width: float,
) -> None:
    """Choose the elements in the mask, from a jitter of this `width`, and set the references."""
    state = workspaces[0].state
    for workspace, reference in zip(workspaces, origin.references, strict=True):
        workspace.load_reference(reference)
    is_shared = np.full(len(state), not math.isfinite(_log_density(workspaces)))
    is_shared[problem.systems[0].coefficients] |= problem.has_concave_coefficients
    np.copyto(state, origin.anchor, where=jitter & is_shared)
    _make_possible(workspaces, problem, rng, jitter)
    widths = width * origin.widths * jitter
    if widths.any():
        _draw_near(workspaces, lambda x: x + widths * rng.uniform(-1, 1, len(x)))
    if not problem.has_concave_coefficients:
        start = state.copy()
        _climb_nearby(workspaces)
        for workspace, reference in zip(workspaces, origin.references, strict=True):
            if not all(math.isfinite(block.whiten_position()) for block in workspace.blocks):
                workspace.load_reference(reference)
        reached, state[:] = np.where(jitter, state, start), start
        _draw_near(workspaces, lambda _: reached)
    _draw_near(workspaces, lambda x: np.where(jitter, _dispersed(workspaces, rng), x))


def _log_density(workspaces: Sequence[Workspace]) -> float:
    """Add up the systems' log densities. Some terms count twice, so it is only a guide."""
    total = sum(workspace.density.posterior(VALUE) for workspace in workspaces)
    return total if math.isfinite(total) else -math.inf


def _make_possible(
    workspaces: Sequence[Workspace],
    problem: record.Problem,
    rng: np.random.Generator,
    movable: np.ndarray | None = None,
) -> None:
    """Leave a start of zero density. Like NUTS, move even the initial values if that is needed."""
    state = workspaces[0].state
    if math.isfinite(_log_density(workspaces)):
        return
    given = state[: problem.size].copy()
    for mask in [None] if movable is None else [movable, None]:
        state[: problem.size], _ = plain_density.feasible_state(problem, given, rng, mask)
        if math.isfinite(_log_density(workspaces)):
            return
    raise plain_density.no_start(problem)


def _draw_near(workspaces: Sequence[Workspace], draw: Callable[[Vector], Vector]) -> None:
    """Go to a point that `draw` makes from the state. If none is any good, go part of the way."""
    state = workspaces[0].state
    anchor, level = state.copy(), _log_density(workspaces)
    floor = level - _HOPELESS * (abs(level) + len(state))
    for attempt in range(_JITTER_TRIES + _HALVINGS):
        state[:], halvings = anchor, max(0, attempt - _JITTER_TRIES)
        point = draw(anchor)
        state[:] = anchor + (point - anchor) / 2**halvings if halvings else point
        if _log_density(workspaces) >= floor:
            return
    state[:] = anchor


def _start_from_zero(workspace: Workspace) -> None:
    """Newton's method does best from where no row is saturated, unless the prior is far away."""
    coefficients = workspace.density.coefficients
    given, level = coefficients.copy(), _log_density([workspace])
    coefficients[:] = 0
    if _log_density([workspace]) < level:
        coefficients[:] = given


def _climb_nearby(workspaces: Sequence[Workspace]) -> None:
    for workspace in workspaces:
        workspace.values.refresh()
        workspace.fit_reference()
        climb(workspace, _NEWTON_TOLERANCE, _MOST_NEWTON_STEPS, stays_near=True)


def _dispersed(workspaces: Sequence[Workspace], rng: np.random.Generator) -> Vector:
    """Draw the coefficients from the references, with a little more than their spread."""
    for workspace in workspaces:
        for block in workspace.blocks if workspace.values.refresh() else ():
            if math.isfinite(block.whiten_position()):
                block.move_to(_DISPERSION * rng.standard_normal(len(block.members)))
    return workspaces[0].state.copy()


def _jitter_widths(problem: record.Problem, size: int) -> Vector:
    """Return PyMC's width of 1 for each continuous element, or less for a raw column's."""
    widths = np.zeros(size)
    widths[problem.updated_indices()] = 1
    widths[problem.indicator_indices()] = 0
    for system in problem.systems:
        if problem.has_concave_coefficients:
            widths[system.coefficients] = 0
        else:
            widths[system.coefficients] = 1 / np.maximum(1, system.column_sizes() / _LARGEST_SHIFT)
    return widths


def _check_conditioning(workspace: Workspace, problem: record.Problem) -> None:
    layout, gram = workspace.layout, workspace.by_block.gram
    for block in (x for x in layout.reference_blocks if len(x.members)):
        least, direction = block.weakest_direction(gram, workspace.values.numbers)
        if least >= _LEAST_EIGENVALUE:
            continue
        involved = np.sort(block.members[np.abs(direction) >= 0.1 * np.abs(direction).max()])
        names = problem.labels(layout.system.coefficients.start + involved, _NAMED_COLUMNS)
        raise NotConjugateError(
            f"Cannot sample {names}: their columns are so nearly collinear, "
            "under such a wide prior, that the precision matrix is singular in floating point. "
            "Centre and scale those covariates, drop a duplicate, or give them a tighter prior."
        )
