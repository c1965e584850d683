"""Undo the link functions: find the logits behind the many spellings of a probability.

Every step from the probability down to the logit is matched, so a look-alike such as
``0.9 * sigmoid(x)`` matches nothing. The results stay symbolic in the model's data.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lccdf, normal_lcdf
from pytensor.graph.basic import Variable, equal_computations
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum
from pytensor.tensor.special import Softmax

from pymc_polyagamma.graph import movement, ranges
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.traversal import inputs_of, op_of, postorder, rebuild, scalar_op_of

# Bambi moves a probability that has rounded to 0 or 1 by this much at most.
_LARGEST_GUARD = 2e-7


class NoMatchError(Exception):
    """The tensor is not the output of the link function."""


class Links:
    """Inverts link functions in the graphs that `dependence` describes."""

    def __init__(self, dependence: Dependence, subject: str = "a likelihood") -> None:
        self.dependence, self.subject = dependence, subject
        self.unresolved: list[Variable] = []  # The tensors whose logarithm cancelled nothing.
        # Once for each tensor, however many paths lead to it.
        self.logit, self.log = functools.cache(self._logit), functools.cache(self._log)

    def _logit(self, p: Variable) -> Variable:
        """Return ``log(p / (1 - p))``."""
        if movement.data_positions(p, self.dependence):
            return self._moved(p, self.logit)
        if self.dependence.is_constant(p):
            if ranges.range_of(p, self.dependence).high == 1:
                raise NoMatchError
            return pt.log(p.astype("float64")) - pt.log1p(-p.astype("float64"))
        spelling = _SIGMOIDS.get(type(scalar_op_of(p)))
        if spelling is None:
            raise NoMatchError
        return spelling(self, *p.owner.inputs)

    def _log(self, x: Variable) -> Variable:
        """Return ``log(x)``, cancelled against the exponentials in `x`."""
        if not self._has_exponential(x):
            if not self.dependence.is_constant(x):
                if ranges.range_of(x, self.dependence).low <= 0:
                    raise NoMatchError
                self.unresolved.append(x)
            return pt.log(x.astype("float64"))
        if movement.data_positions(x, self.dependence):
            return self._moved(x, self.log)
        inputs = inputs_of(x)
        if _is(x, ps.Exp):
            return inputs[0]
        if _is(x, ps.Exp2):
            return inputs[0].astype("float64") * np.log(2.0)
        if _is(x, ps.Pow):
            return inputs[1] * self.log(inputs[0])
        if _is(x, ps.Sqrt):
            return self.log(inputs[0]) / 2
        # Two negative factors have a product with a logarithm, though neither has one.
        if any(ranges.range_of(y, self.dependence).low < 0 for y in inputs):
            raise NoMatchError
        return functools.reduce(pt.sub if _is(x, ps.TrueDiv) else pt.add, map(self.log, inputs))

    def unguarded(self, x: Variable) -> Variable | None:
        """Match Bambi's ``switch(eq(p, 0), eps, p)``, and its like at 1, and return p."""
        condition, nudged, p = x.owner.inputs
        if not _is(condition, ps.EQ) or condition.owner.inputs[0] is not p:
            return None
        end, beside = map(self.dependence.scalar, (condition.owner.inputs[1], nudged))
        is_guard = end in (0, 1) and 0 < abs(beside - end) <= _LARGEST_GUARD
        return p if is_guard else None

    def normal_log_cdf_argument(self, x: Variable) -> Variable | None:
        """Return z, if a switch is one of PyMC's two formulas for log Φ(z)."""
        if not _is(condition := x.owner.inputs[0], ps.LT | ps.GT):
            return None
        z = condition.owner.inputs[0]
        for formula, sign in ((normal_lcdf, 1), (normal_lccdf, -1)):
            template = formula(0.0, 1.0, argument := z.type())
            tested = template.owner.inputs[0].owner.inputs[0]  # The argument, or its negative.
            [own] = rebuild([template], {tested: z, z: z})
            if equal_computations([own], [x], [z], [z], strict_dtype=False):
                ones = np.ones([length or 1 for length in z.type.shape])
                return z if sign * evaluate(tested, {argument: ones}).flat[0] > 0 else -z
        return None

    def class_logits(self, p: Variable) -> Variable:
        """Return the tensor whose softmax along the last axis is `p`."""
        logits, groups, elements, classes = self._softmax(p)
        members = np.sort(elements, axis=-1)
        is_whole = (groups == groups[..., :1]).all() and (np.diff(members, axis=-1) != 0).all()
        if not is_whole or (groups.size and classes != groups.shape[-1]):
            raise NoMatchError
        return logits

    def _softmax(self, p: Variable) -> tuple[Variable, np.ndarray, np.ndarray, int]:
        """Return the logits, the numbers of each element's sum and its own, and a sum's length."""
        if len(operands := movement.data_inputs(p, self.dependence)) == 1:
            logits, *numbers, classes = self._softmax(operands[0])
            groups, elements = (movement.move(p, [x], self.dependence) for x in numbers)
            return self._moved(p, lambda _: logits), groups, elements, classes
        if isinstance(op_of(p), Softmax):
            logits, axes = p.owner.inputs[0], p.owner.op.axis
        elif _is(p, ps.TrueDiv):
            logits, axes = self._normalised(*p.owner.inputs)
        else:
            raise NoMatchError
        elements = movement.element_numbers(self.dependence.shape(logits))
        groups = elements.min(axis=axes, keepdims=True, initial=elements.size)
        classes = elements.size // max(groups.size, 1)
        return logits, np.broadcast_to(groups, elements.shape), elements, classes

    def _normalised(self, weights: Variable, total: Variable) -> tuple[Variable, tuple[int, ...]]:
        """Match ``w / w.sum(axes, keepdims=True)``."""
        if not isinstance(op_of(total), DimShuffle):
            raise NoMatchError
        shuffle, summed = total.owner.op, total.owner.inputs[0]
        if not isinstance(op_of(summed), Sum) or not self._same(summed.owner.inputs[0], weights):
            raise NoMatchError
        axes = tuple(summed.owner.op.axis or range(weights.type.ndim))
        if tuple(shuffle.augment) != axes or list(shuffle.shuffle) != sorted(shuffle.shuffle):
            raise NoMatchError
        return self.log(weights), axes

    def _moved(self, variable: Variable, invert: Callable[[Variable], Variable]) -> Variable:
        """Invert the data inputs of a movement, and move the results instead."""
        positions = movement.data_positions(variable, self.dependence)
        inputs = [invert(x) if i in positions else x for i, x in enumerate(variable.owner.inputs)]
        if movement.is_copy(variable):
            return inputs[0]
        for position in positions:
            inputs[position] = inputs[position].astype("float64")
        if type(variable.owner.op).__name__ == "MakeVector":
            return pt.stack(inputs)
        return variable.owner.op.make_node(*inputs).outputs[variable.index]

    def _has_exponential(self, x: Variable) -> bool:
        """Tell whether `x` is a product or a power in which some factor is an exponential."""

        def operands(y: Variable) -> Sequence[Variable]:
            if _is(y, ps.Pow | ps.Sqrt):
                base = _bare(y.owner.inputs[0])
                return [base] if _is(base, ps.Exp) else []
            is_product = _is(y, ps.Mul | ps.TrueDiv)
            return inputs_of(y) if is_product else movement.data_inputs(y, self.dependence)

        def is_exponential(y: Variable) -> bool:
            is_power = _is(y, ps.Pow) and self.dependence.is_constant(base := y.owner.inputs[0])
            is_power = is_power and bool(np.all(self.dependence.number(base) > 0))
            return (_is(y, ps.Exp | ps.Exp2) or is_power) and not self.dependence.is_constant(y)

        return any(map(is_exponential, postorder([x], operands)))

    def _same(self, left: Variable, right: Variable) -> bool:
        left, right = _bare(left), _bare(right)
        if self.dependence.is_constant(left) and self.dependence.is_constant(right):
            return np.array_equal(self.dependence.number(left), self.dependence.number(right))
        return left is right or equal_computations([left], [right])

    def _require(self, x: Variable, number: float) -> None:
        if self.dependence.scalar(x) != number:
            raise NoMatchError

    def _other_operand(self, x: Variable, kind: type, known: Variable) -> Variable:
        """Match ``known + other`` or ``known * other``, in either order."""
        x = _bare(x, keep_axes=True)
        if _is(x, kind) and len(x.owner.inputs) == 2:
            for first, second in (x.owner.inputs, x.owner.inputs[::-1]):
                if self._same(first, known):
                    return second
        raise NoMatchError

    def _sigmoid(self, x: Variable) -> Variable:
        """PyMC 6 writes a negative binomial's p as ``sigmoid(log(alpha) - log(mu))``."""
        if _is(x, ps.Log):
            return self.log(x.owner.inputs[0])
        if _is(x, ps.Sub) or isinstance(op_of(x), DimShuffle):
            is_log = [_is(_bare(y), ps.Log) for y in x.owner.inputs]
            if all(is_log):
                return x.owner.op(*map(self._sigmoid, x.owner.inputs))
        return x

    def _share(self, part: Variable, total: Variable) -> Variable:
        """Match ``a / (a + b)``, as in ``1 / (1 + exp(-x))`` and ``exp(x) / (1 + exp(x))``."""
        if self.dependence.scalar(total) == 2:
            return self._hyperbolic(part)
        rest = self._other_operand(total, ps.Add, part)
        return self.log(part) - self.log(rest)

    def _reciprocal(self, total: Variable) -> Variable:
        return self._share(pt.constant(1.0), total)

    def _power(self, base: Variable, exponent: Variable) -> Variable:
        self._require(exponent, -1)
        return self._reciprocal(base)

    def _complement(self, one: Variable, p: Variable) -> Variable:
        self._require(one, 1)
        return -self.logit(p)

    def _hyperbolic(self, doubled: Variable) -> Variable:
        """Match twice the probability with ``1 + tanh(x)``."""
        tanh = self._other_operand(doubled, ps.Add, pt.constant(1.0))
        if not _is(tanh, ps.Tanh):
            raise NoMatchError
        return 2 * tanh.owner.inputs[0]

    def _half(self, *factors: Variable) -> Variable:
        rest = [x for x in factors if self.dependence.scalar(x) != 0.5]
        if (len(factors), len(rest)) != (2, 1):
            raise NoMatchError
        return self._hyperbolic(rest[0])

    def _exponential(self, x: Variable) -> Variable:
        """Match ``exp(-softplus(-x))``."""
        if not (_is(x, ps.Neg) and _is(x.owner.inputs[0], ps.Softplus)):
            raise NoMatchError
        return -x.owner.inputs[0].owner.inputs[0]

    def _guarded(self, *inputs: Variable) -> Variable:
        if (p := self.unguarded(pt.switch(*inputs))) is None:
            raise NoMatchError
        return self.logit(p)


_SIGMOIDS: dict[type, Callable[..., Variable]] = {
    ps.Sigmoid: Links._sigmoid,
    ps.TrueDiv: Links._share,
    ps.Reciprocal: Links._reciprocal,
    ps.Pow: Links._power,
    ps.Sub: Links._complement,
    ps.Mul: Links._half,
    ps.Exp: Links._exponential,
    ps.Switch: Links._guarded,
}


def _is(variable: Variable, kind: Any) -> bool:
    return isinstance(scalar_op_of(variable), kind)


def _bare(x: Variable, keep_axes: bool = False) -> Variable:
    """Look through copies, and through the leading axes that broadcasting adds."""
    while movement.is_copy(x) or (
        not keep_axes and getattr(op_of(x), "is_left_expand_dims", False)
    ):
        if hasattr(x.owner.inputs[0].type, "dims"):
            break
        x = x.owner.inputs[0]
    return x
