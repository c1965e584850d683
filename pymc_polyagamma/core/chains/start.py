"""What happens before the first draw: the checks, the first reference, and a dispersed start."""

import math
from typing import NamedTuple

import numpy as np

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.chains.mode import climb
from pymc_polyagamma.core.chains.probing import Assignment, assign
from pymc_polyagamma.core.record import Problem
from pymc_polyagamma.core.solvers.cholesky import CholeskyBlock
from pymc_polyagamma.core.systems.workspace import Reference, Workspace
from pymc_polyagamma.errors import NotConjugateError

# Rounding in the Gram matrix, about 1e-15 of its entries, must stay far below this eigenvalue.
_LEAST_EIGENVALUE = 1e-12
_NAMED_COLUMNS = 6
_NEWTON_TOLERANCE = 0.05
_MOST_NEWTON_STEPS = 60
_DISPERSION = 1.3
_JITTER_TRIES = 10


class Start(NamedTuple):
    """One system's mode given the initial θ, the reference there, and what moves where."""

    mode: Vector
    reference: Reference
    assignment: Assignment


def find_start(workspace: Workspace, problem: Problem) -> Start:
    """Check the system at the θ in the workspace's state, and leave the state at the mode."""
    system = workspace.layout.system
    if not workspace.values.refresh():
        names = dict.fromkeys(problem.variable_at(p).name for p in system.visible_inputs.tolist())
        raise ValueError(
            f"The model's density is not finite at the initial values of {', '.join(names)}. "
            "Give `initvals` that their priors allow."
        )
    workspace.density.coefficients[:] = 0
    workspace.fit_reference()
    _check_conditioning(workspace, problem)
    climb(workspace, _NEWTON_TOLERANCE, _MOST_NEWTON_STEPS)
    mode = workspace.density.coefficients.copy()
    return Start(mode, workspace.save_reference(), assign(workspace, problem.variables))


def _check_conditioning(workspace: Workspace, problem: Problem) -> None:
    layout = workspace.layout
    for block, conditional in zip(layout.reference_blocks, workspace.blocks, strict=True):
        if not len(block.members):
            continue
        if isinstance(block, CholeskyBlock):
            least, direction = block.weakest_direction(
                workspace.reference.gram, workspace.values.numbers
            )
        else:
            least = float(math.isfinite(conditional.whiten_position()))
            direction = np.ones(len(block.members))
        if least >= _LEAST_EIGENVALUE:
            continue
        involved = np.sort(block.members[np.abs(direction) >= 0.1 * np.abs(direction).max()])
        names = problem.labels(layout.system.coefficients.start + involved, _NAMED_COLUMNS)
        raise NotConjugateError(
            f"Cannot sample {names}: their columns are so nearly collinear, "
            "under such a wide prior, that the precision matrix is singular in floating point. "
            "Centre and scale those covariates, drop a duplicate, or give them a tighter prior."
        )


def disperse(workspaces: list[Workspace], jitter: np.ndarray, rng: np.random.Generator) -> None:
    """Move the elements in the mask: scales as PyMC jitters them, coefficients by the reference."""
    state = workspaces[0].state
    given, is_scale = state.copy(), np.zeros_like(jitter)
    for system in (workspace.layout.system for workspace in workspaces):
        local = [each.positions for each in system.local_scales if not each.is_binary]
        is_scale[np.concatenate([system.scales, *local])] = True
    is_scale &= jitter
    for attempt in range(_JITTER_TRIES + 1):
        width = 1 - attempt / _JITTER_TRIES
        state[is_scale] = given[is_scale] + width * rng.uniform(-1, 1, is_scale.sum())
        if all(workspace.values.refresh() for workspace in workspaces):
            break
    for workspace in workspaces:
        own = workspace.layout.system.coefficients
        for block in workspace.blocks if workspace.values.refresh() else ():
            workspace.density.update_effects()
            if math.isfinite(block.whiten_position()):
                block.move_to(_DISPERSION * rng.standard_normal(len(block.members)))
        state[own] = np.where(jitter[own], state[own], given[own])
