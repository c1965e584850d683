"""Finds out which moves suit a system, by nudging it at the start. Any answer is valid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.geometry.scales import Funnel, find_funnels
from pymc_polyagamma.core.record import NO_COEFFICIENT
from pymc_polyagamma.core.state import Variable
from pymc_polyagamma.core.systems.workspace import Workspace

_NUDGE, _MOST_SEPARATING = 0.01, 4
_MILD = 0.3  # The power of a scale that its coefficients' posterior spreads follow, on average.


class Assignment(NamedTuple):
    """The `scales` that walk with each block, and the `mild` ones, which move by gradients too."""

    scales: Sequence[Indices]
    funnels: Sequence[Funnel]
    is_separated: bool = False
    mild: Sequence[int] = ()
    separating: Sequence[int] = ()  # Coefficients whose tails only a heavy-tailed prior bounds.


def assign(workspace: Workspace, variables: Sequence[Variable]) -> Assignment:
    """Probe a workspace that is at the mode."""
    density, system = workspace.density, workspace.layout.system
    parameters, scales = system.parameters, _share_scales(workspace)
    if not system.is_varying:
        return Assignment(scales, ())
    funnels = find_funnels(workspace.values, variables, parameters)
    may_join = len(parameters) and len(scales) == 1
    mild = [k for k in scales[0].tolist() if may_join and _is_mild(workspace, k)]
    largest = np.argsort(-abs(density.coefficients))[: _MOST_SEPARATING * bool(system.precisions)]
    own = [density.first + k for k in largest if _separate(workspace, np.arange(system.size) == k)]
    return Assignment(scales, funnels, len(system.scales) > 0 and _separate(workspace), mild, own)


def _separate(workspace: Workspace, chosen: np.ndarray | bool = True) -> bool:
    """Tell whether the rows would fit even better if some coefficients were far larger."""
    density, effects = workspace.density, np.zeros(workspace.layout.effects)

    def fit(factor: np.ndarray | float) -> float:
        density.effect_map.apply(factor * density.coefficients, workspace.values.numbers, effects)
        return density.rows.evaluate(effects, VALUE, density.effect_gradient)

    return bool(fit(np.where(chosen, 1000, 1)) > fit(1))


def _is_mild(workspace: Workspace, position: int) -> bool:
    """Tell whether a scale hardly reshapes its coefficients' posterior, so there is no funnel.

    n coefficients alone give its log a curvature of about 2n. If rows give more, it varies less.
    """
    state, [block], levels, logs = workspace.state, workspace.blocks, [], []
    for moved in state[position] + np.array([_NUDGE, -_NUDGE, 0]):
        state[position] = moved
        levels.append(block.whiten_position() if workspace.values.refresh() else math.nan)
        logs.append(block.solvers[block.current].log_determinant)
    count = _shaped_by(workspace, position).sum()
    curvature = np.dot(levels, [-1, -1, 2]) / _NUDGE**2
    size = np.sqrt(count * np.maximum(count, curvature / 2))  # It is NaN if a nudge was invalid.
    return bool(abs(logs[0] - logs[2]) < _MILD * _NUDGE * size)


def _share_scales(workspace: Workspace) -> list[Indices]:
    """Give each scale to the blocks that it shapes."""
    scales, blocks = workspace.layout.system.scales, workspace.layout.reference_blocks
    if len(blocks) == 1:
        return [scales]
    is_alone = np.bincount(np.concatenate([block.members for block in blocks])) == 1
    shapes = np.zeros((len(blocks), len(scales)), dtype=bool)
    for k, position in enumerate(scales.tolist()):
        is_own = _shaped_by(workspace, position) & is_alone
        shapes[:, k] = [is_own[block.members].any() for block in blocks]
    shapes[0] |= ~shapes.any(axis=0)
    return [scales[own] for own in shapes]


def _shaped_by(workspace: Workspace, position: int) -> np.ndarray:
    """Mark the coefficients whose prior or effects change with one element of θ."""
    layout, values, state = workspace.layout, workspace.values, workspace.state
    effects, prior, kept = layout.system.effects, layout.prior.couplings, state[position]
    state[position] += _NUDGE
    values.refresh()
    nudged, state[position] = values.numbers.copy(), kept
    values.refresh()
    changed = nudged != values.numbers
    reached = np.isin(effects.effect, prior.first[changed[prior.source]]) | changed[effects.value]
    is_shaped = np.zeros(layout.system.size, dtype=bool)
    is_shaped[effects.coefficient[reached & (effects.coefficient != NO_COEFFICIENT)]] = True
    return is_shaped
