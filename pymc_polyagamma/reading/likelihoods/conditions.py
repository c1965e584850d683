"""PyMC's checks of parameters. If one element fails, all that the check covers is minus infinity.

Mostly so is the whole density then, and the condition is *fatal*: each row can test its own share.
But a mixture merely loses a component, and a branch that no row takes loses nothing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise

from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.movement import data_inputs, move
from pymc_polyagamma.graph.ranges import always_holds, range_of
from pymc_polyagamma.graph.traversal import copy_node, inputs_of, op_name, op_of, postorder, rebuild

_GLUE = ("All", "DimShuffle", "Join", "MakeVector", "ScalarFromTensor")


def conditions(check: Variable, dependence: Dependence) -> list[Variable]:
    """List the tensors that a check wants to be true in every element."""

    def parts(x: Variable) -> Sequence[Variable]:
        is_glue = op_name(x) in _GLUE
        is_glue |= op_name(x) == "Cast" and inputs_of(x)[0].type.dtype == "bool"
        return (data_inputs(x, dependence) or inputs_of(x)) if is_glue else ()

    return [x for x in postorder(inputs_of(check)[1:], parts) if not parts(x)]


def row_conditions(condition: Variable, whole: tuple[int, ...], dependence: Dependence) -> int:
    """Return how many last axes a condition has beyond those that broadcast to `whole`, or −1."""
    shape = dependence.shape(condition)
    for extra in (0, 1):
        own = shape[: len(shape) - extra]
        pairs = zip(own[::-1], whole[::-1], strict=False)
        if len(own) <= len(whole) and all(a in (1, b) for a, b in pairs):
            return extra
    return -1


class Checks:
    """The conditions in one log density."""

    def __init__(self, density: Variable, dependence: Dependence) -> None:
        self._density, self._dependence = density, dependence
        self._is_fatal = functools.cache(self._dooms_a_row)
        self.verdict = functools.cache(pt.all)

    def sorted(self, check: Variable) -> tuple[list[Variable], list[Variable]]:
        """Return the fatal conditions of a check and the others, without those that never fail."""
        every = conditions(check, self._dependence)
        own = [x for x in every if not always_holds(x, self._dependence)]
        is_error = not getattr(op_of(check), "can_be_replaced_by_ninf", False)
        fatal = [x for x in own if is_error or self._is_fatal(x)]
        return fatal, [x for x in own if x not in fatal]

    def _dooms_a_row(self, condition: Variable) -> bool:
        """Follow upwards the elements that are sure to have no density, if a condition fails."""
        dependence, doomed = self._dependence, dict[Variable, np.ndarray]()

        def fails(x: Variable) -> bool:
            return isinstance(op_of(x), CheckAndRaise) and condition in conditions(x, dependence)

        def operands(x: Variable) -> Sequence[Variable]:
            return () if fails(x) or dependence.is_constant(x) else _passage(x, dependence)[0]

        for x in postorder([self._density], operands):
            if parts := [doomed[y] for y in operands(x)]:
                mask = _passage(x, dependence)[1](parts)
            else:
                is_fixed = dependence.is_constant(x) and not fails(x)
                mask = np.isneginf(dependence.number(x)) if is_fixed else np.array(fails(x))
            doomed[x] = np.broadcast_to(mask, dependence.shape(x))
        return bool(doomed[self._density].any())


def _passage(x: Variable, dependence: Dependence) -> tuple[Sequence[Variable], Callable[..., Any]]:
    """Return the inputs whose minus infinities can reach a tensor, and how they do."""
    inputs, name = inputs_of(x), op_name(x)
    either = functools.partial(functools.reduce, np.logical_or)
    if moved := data_inputs(x, dependence):
        return moved, lambda masks: move(x, masks, dependence)
    if name == "Add" or name == "Sub" or isinstance(op_of(x), CheckAndRaise):
        return inputs if name == "Add" else inputs[:1], either
    if name == "Mul" and len(rest := [y for y in inputs if range_of(y, dependence).low < 0]) == 1:
        return rest, either
    if name == "Switch":
        return inputs[1:], lambda masks: masks[0] & masks[1]
    if name == "Sum":
        return inputs, lambda masks: masks[0].any(op_of(x).axis)
    if name == "LogSumExp":
        return inputs, lambda masks: masks[0].all(op_of(x).axis)
    is_log_of_sum = name == "Log" and op_name(total := inputs[0]) == "Sum"
    if is_log_of_sum and op_name(inputs_of(total)[0]) == "Exp":
        return inputs_of(inputs_of(total)[0]), lambda masks: masks[0].all(op_of(total).axis)
    return (), either


def checked_by_row(density: Variable, latent: Variable, dependence: Dependence) -> Variable | None:
    """Let a condition on `latent` fail in its own row alone, so that the other state survives.

    The whole row fails, not just a component of its mixture, so the total is as it was. Returns
    None if some such condition belongs to no row, or is not fatal.
    """
    dependence.learn_shapes([density])
    checks, strays, tests = Checks(density, dependence), list[Variable](), list[Variable]()

    def copy(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
        if not isinstance(node.op, CheckAndRaise):
            return copy_node(node, inputs)
        shared, may_fail = [], getattr(node.op, "can_be_replaced_by_ninf", False)
        fatal, local = checks.sorted(node.outputs[0])
        for old in fatal + local:
            new, extra = copies[old], row_conditions(old, dependence.shape(density), dependence)
            if latent not in dependence.parents(old):
                shared.append(pt.all(new))
            elif extra < 0 or old in local or not may_fail:
                strays.append(old)
            else:
                tests.append(pt.all(new, axis=-1) if extra else new)
        return [functools.reduce(node.op, shared, inputs[0])]

    copies = {x: x for x in postorder([density]) if latent not in dependence.parents(x)}
    [result] = rebuild([density], copies, copy)
    for test in tests:
        result = pt.switch(test, result, -np.inf)
    return None if strays else result
