"""Copy a log density into a form that means the same, but keeps its digits at vast parameters.

As written, log Γ(y + α) − log Γ(α) is rounding noise from α = 1e14 on, where a chain would stay.
"""

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_polyagamma.graph import traversal
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.traversal import inputs_of, op_name, op_of, postorder, scalar_op_of

# From a = 300·(|n| + 1) on, the series has the smaller error. Both are then about 1e-12·n.
_SERIES_FROM = 300.0
_TAILS = ("BetaInc", "GammaInc", "GammaIncC")


def log_rising(a: Variable, n: Variable, end: Variable) -> Variable:
    """Return log Γ(end) − log Γ(a), for end = a + n. The series is about their midpoint.

    Its source is DLMF 5.11.14. `end` is given, since a + n would cancel if n were near −a.
    """
    middle = pt.maximum(a, _SERIES_FROM) + (n - 1) / 2  # Finite also where it is not used.
    series = n * pt.log(middle) - n * (n * n - 1) / 24 / (middle * middle)
    return pt.switch(a > _SERIES_FROM * (abs(n) + 1), series, pt.gammaln(end) - pt.gammaln(a))


def _log_growth(a: Variable, n: Variable, end: Variable) -> Variable:
    """Return log(end) − log(a), for end = a + n."""
    return pt.switch(a > 2 * abs(n), pt.log1p(n / a), pt.log(end) - pt.log(a))


_DIFFERENCES: dict[type, Callable[..., Variable]] = {ps.GammaLn: log_rising, ps.Log: _log_growth}


def unpadded(x: Variable) -> Variable:
    """Look through the leading axes that broadcasting adds, and through casts to floats."""
    while True:
        order = getattr(op_of(x), "new_order", None)
        own = tuple(range(inputs_of(x)[0].type.ndim)) if order else ()
        is_padded = order and tuple(order) == ("x",) * (len(order) - len(own)) + own
        if not is_padded and not (isinstance(scalar_op_of(x), ps.Cast) and x.dtype[0] == "f"):
            return x
        x = inputs_of(x)[0]


Core = frozenset[tuple[Variable, float]]
Place = tuple[Variable, tuple[int, ...]]  # A tensor, and the axes over which it is summed.


class _Term(NamedTuple):
    """`weight` times the mean over `axes` of `tensor`, which is a function of `core` + `offset`."""

    tensor: Variable
    axes: tuple[int, ...]
    weight: float
    core: Core
    offset: np.ndarray


class Differences:
    """Rewrites the sums of one graph."""

    def __init__(self, dependence: Dependence) -> None:
        self._dependence = dependence
        self._firsts: dict[Any, Variable] = {}
        self._twins: dict[Variable, Variable] = {}

    def twin(self, tensor: Variable) -> Variable:
        """Return the same tensor for all that are written alike."""
        dependence = self._dependence

        def operands(x: Variable) -> Sequence[Variable]:
            return () if dependence.is_constant(x) else list(map(unpadded, inputs_of(x)))

        for x in postorder([unpadded(tensor)], operands, known=self._twins):
            key: Any = x
            if hasattr(x.type, "broadcastable") and dependence.is_constant(x):
                numbers = np.asarray(dependence.number(x))
                key = (numbers.shape, numbers.dtype, numbers.tobytes()) if numbers.ndim < 2 else x
            elif operands(x):
                shapes = tuple(getattr(y.type, "ndim", None) for y in inputs_of(x))
                key = (op_of(x), x.index, shapes, *(self._twins[y] for y in operands(x)))
            self._twins[x] = self._firsts.setdefault(key, x)
        return self._twins[unpadded(tensor)]

    def parts(self, x: Variable) -> list[tuple[float, Variable]]:
        """List the operands of which a tensor is a sum, with their multiples."""
        op, inputs, dependence = scalar_op_of(x), inputs_of(x), self._dependence
        if dependence.is_constant(x):
            return []
        if unpadded(x) is not x:
            return [(1.0, inputs[0])]
        signs = {ps.Add: [1.0] * len(inputs), ps.Sub: [1.0, -1.0], ps.Neg: [-1.0]}.get(type(op))
        if signs:
            return list(zip(signs, inputs, strict=True))
        if not isinstance(op, ps.Mul | ps.TrueDiv):
            return []
        known = [y for y in inputs if dependence.is_constant(y) and dependence.size(y) == 1]
        multiple = math.prod(float(dependence.number(y).item()) for y in known)
        if len(known) != len(inputs) - 1 or not 0 < abs(multiple) < math.inf:
            return []
        if isinstance(op, ps.TrueDiv):
            return [(1 / multiple, inputs[0])] if known[0] is inputs[1] else []
        return [(multiple, y) for y in inputs if y not in known]

    def steadied(self, total: Variable) -> Variable:
        """Where terms f(base + n) have weights that add up to 0, take f(base) from each."""
        weights = self._weights(total, through_sums=True)
        replacements: dict[Variable, Variable] = {}
        for function, difference in _DIFFERENCES.items():
            places = [x for x in weights if isinstance(scalar_op_of(x[0]), function)]
            places = [x for x in places if not self._dependence.is_constant(x[0])]
            terms = [self._term(x, weights[x]) for x in places] if len(places) > 1 else []
            for group in _balanced_groups(terms):
                replacements |= self._differences(group, difference)
        leaves = {x: x for x, _ in weights}
        return traversal.rebuild([total], leaves | replacements)[0] if replacements else total

    def _weights(self, total: Variable, through_sums: bool) -> dict[Place, float]:
        """Write a tensor as a weighted sum of means."""

        @functools.cache
        def parts(place: Place) -> list[tuple[float, Place]]:
            x, axes = place
            if through_sums and not axes and type(op_of(x)).__name__ == "Sum":
                shape, own = self._dependence.shape(inputs_of(x)[0]), op_of(x).axis
                axes = tuple(k - len(shape) for k in range(len(shape)) if own is None or k in own)
                return [(math.prod(shape[k] for k in axes), (inputs_of(x)[0], axes))]
            return [(multiple, (y, axes)) for multiple, y in self.parts(x)]

        weights = defaultdict[Place, float](float, {(total, ()): 1.0})
        for place in reversed(list(postorder(list(weights), lambda x: [y for _, y in parts(x)]))):
            for multiple, part in parts(place):
                weights[part] += multiple * weights[place]
        return {place: weight for place, weight in weights.items() if not parts(place)}

    def _term(self, place: Place, weight: float) -> _Term:
        core, offset = defaultdict[Variable, float](float), np.zeros(())
        for (x, _), multiple in self._weights(inputs_of(place[0])[0], through_sums=False).items():
            if self._dependence.is_constant(x):
                offset = offset + multiple * np.asarray(self._dependence.number(x), float)
            else:
                core[self.twin(x)] += multiple
        offset = np.array(offset.flat[0] if offset.size and not np.ptp(offset) else offset)
        return _Term(*place, weight, frozenset(x for x in core.items() if x[1]), offset)

    def _differences(
        self, group: Sequence[_Term], difference: Callable[..., Variable]
    ) -> dict[Variable, Variable]:
        shape, base = self._dependence.shape, min(group, key=lambda x: (len(x.core), x.offset.size))
        own = np.broadcast_shapes(base.offset.shape, *(shape(x) for x, _ in base.core))
        wide = {k - len(own) for k, length in enumerate(own) if length != 1}
        is_alike = len({() if wide <= set(x.axes) else ("axes", x.axes) for x in group}) == 1
        fits = all(np.broadcast_shapes(own, shape(x.tensor)) == shape(x.tensor) for x in group)
        if not (is_alike and fits and all(np.isfinite(x.offset).all() for x in group)):
            return {}
        start, found = self._tensor(base.core, base.offset), {}
        for term in group:
            offset = np.broadcast_to(term.offset - base.offset, shape(term.tensor))
            step = self._tensor(term.core - base.core, offset)
            is_base = term.core == base.core and not offset.any()
            end = self._tensor(term.core, term.offset)
            result = step if is_base else difference(start, step, end)
            found[term.tensor] = result.astype(term.tensor.dtype)
        return found

    def _tensor(self, core: Core, offset: np.ndarray) -> Variable:
        order = list(self._twins)  # A set's own order would make the rounding differ between runs.
        parts = [
            x.astype("float64") if multiple == 1 else np.float64(multiple) * x.astype("float64")
            for x, multiple in sorted(core, key=lambda part: order.index(part[0]))
        ]
        is_needed = offset.ndim or offset or not parts
        parts += [pt.constant(np.array(offset), dtype="float64")] if is_needed else []
        return functools.reduce(operator.add, parts)


def _balanced_groups(terms: Sequence[_Term]) -> list[list[_Term]]:
    """Group terms by core. A group that is left over may join one whose core is part of its own."""
    groups = defaultdict[Core, list[_Term]](list)
    for term in terms:
        groups[term.core].append(term)
    groups.pop(frozenset(), None)

    def is_balanced(group: Sequence[_Term]) -> bool:
        return abs(sum(x.weight for x in group)) < 1e-14 * sum(abs(x.weight) for x in group)

    for core in [x for x in groups if not is_balanced(groups[x])]:
        partners = [x for x in groups if x < core and is_balanced(groups[x] + groups[core])]
        if len(partners) == 1:
            groups[partners[0]] += groups.pop(core)
    return list(filter(is_balanced, groups.values()))


def steadied(density: Variable, dependence: Dependence) -> Variable:
    """Return a density as it is, unless it has gamma or beta functions."""
    tensors = list(postorder([density]))
    if not any(op_name(x) in ("GammaLn", *_TAILS) for x in tensors):
        return density
    rewriter = _Rewriter(tensors, dependence)
    kept = (x for x in tensors if dependence.is_constant(x) or not dependence.has_fixed_shapes(x))
    return traversal.rebuild([density], {x: x for x in kept}, rewriter.copy)[0]


def tails_in(density: Variable, dependence: Dependence) -> list[Variable]:
    """List what only a formula can hold: a tail, or its sigmoid, would round to 0 or 1 as a number.

    The tail of a zero count is a plain power, and so is left out.
    """
    found = []
    for x in postorder([density]):
        if op_name(x) in _TAILS and not dependence.is_constant(x):
            count, edge = inputs_of(x)[-2:]
            if not dependence.is_constant(count) or np.any(dependence.number(count) != 1):
                found += [x, edge] if op_name(edge) == "Sigmoid" else [x]
    return [x for x in found if not dependence.is_constant(x)]


class _Rewriter:
    def __init__(self, tensors: Sequence[Variable], dependence: Dependence) -> None:
        self._dependence, self._differences = dependence, Differences(dependence)
        varying = (x for x in tensors if not dependence.is_constant(x))
        self._has_gamma = "GammaLn" in map(op_name, varying)
        # Only a whole sum is looked at, never the partial sums on the way to it.
        outer = (x for x in tensors if self._has_gamma and not self._differences.parts(x))
        self._wholes = {tensors[-1], *(y for x in outer for y in inputs_of(x))}

    def copy(self, node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
        outputs = node.outputs if list(inputs) == node.inputs else traversal.copy_node(node, inputs)
        if len(outputs) > 1:
            return list(outputs)
        [old], [new] = node.outputs, outputs
        if (better := self._by_odds(new)) is not None:
            return [pt.atleast_Nd(better, n=new.ndim).astype(new.dtype)]
        is_sum = op_name(new) == "Sum" or self._differences.parts(new)
        is_whole = self._has_gamma and is_sum and old in self._wholes
        return [self._differences.steadied(new) if is_whole else new]

    def _by_odds(self, x: Variable) -> Variable | None:
        """Rewrite functions of a share a/(a + b), which rounds to 1 when a is vast."""
        name, inputs = op_name(x), inputs_of(x)
        if name == "BetaInc" and (logit := self._logit(inputs[2])) is not None:
            return pt.betainc(*inputs[:2], pt.sigmoid(pt.atleast_Nd(logit, n=x.ndim)))
        if name == "Log" and (sides := self._sides(inputs[0])):
            return -pt.log1p(sides[1] / sides[0])
        if (p := self._complemented(x)) is not None and (sides := self._sides(p)):
            return sides[1] / (sides[0] + sides[1])
        return None

    def _logit(self, p: Variable) -> Variable | None:
        p = unpadded(p)
        if (other := self._complemented(p)) is not None:
            return None if (logit := self._logit(other)) is None else -logit
        if sides := self._sides(p):
            return pt.log(sides[0] / sides[1])
        return inputs_of(p)[0] if op_name(p) == "Sigmoid" else None

    def _complemented(self, x: Variable) -> Variable | None:
        """Return p, if x is 1 − p."""
        is_complement = op_name(x) == "Sub" and self._dependence.scalar(inputs_of(x)[0]) == 1
        return inputs_of(x)[1] if is_complement else None

    def _sides(self, p: Variable) -> tuple[Variable, Variable] | None:
        """Return a and b, if p is a/(a + b)."""
        if op_name(p := unpadded(p)) != "TrueDiv":
            return None
        top, bottom = map(unpadded, inputs_of(p))
        if op_name(bottom) == "Add" and len(parts := inputs_of(bottom)) == 2:
            for own, other in (parts, parts[::-1]):
                if self._differences.twin(own) is self._differences.twin(top):
                    return own.astype("float64"), other.astype("float64")
        return None
