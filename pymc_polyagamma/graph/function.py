"""The function from θ to a system's values, as a graph that can be evaluated or compiled."""

import hashlib
import threading
import uuid
import warnings
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.compiled.disk_cache import sealed_caches
from pymc_polyagamma.graph.cross_check import computes_the_same
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.traversal import (
    copy_node,
    has_named_dims,
    inputs_of,
    postorder,
    rebuild,
)

# What NumPy, SciPy and PyTensor's checks raise at an invalid θ.
_INVALID = (ArithmeticError, AssertionError, IndexError, ValueError)

_WRAPPER = """
def value_function(inputs_pointer, values_pointer):
    inputs = carray(inputs_pointer, {input_size})
    values = carray(values_pointer, {size})
    try:
        results = graph(inputs)
    except Exception:
        return 1
    values[0] = 1.0
    {copies}
    for i in range({size}):
        if not isfinite(values[i]):
            return 1
    return 0
"""


class FrozenGraph:
    """Tensors as a function of one flat vector of `inputs`, holding no part of the model."""

    def __init__(
        self, outputs: Sequence[Variable], inputs: Sequence[Variable], dependence: Dependence
    ) -> None:
        shapes = [dependence.point[value].shape for value in inputs]
        starts = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)]).tolist()
        self.input = pt.tensor("inputs", shape=(starts[-1],), dtype="float64")
        self.start = np.zeros(starts[-1])
        self.is_continuous = np.zeros(starts[-1], dtype=bool)
        copies = {}
        for value, shape, start, stop in zip(inputs, shapes, starts, starts[1:], strict=False):
            part = self.input[start:stop] if shape else self.input[start]
            if sums := dependence.running_sums.get(value):
                part = sums.terms(part)
            part = part.reshape(shape) if len(shape) > 1 else part
            copies[value] = part.astype(value.type.dtype)
            self.start[start:stop] = dependence.point[value].ravel()
            self.is_continuous[start:stop] = value.type.dtype.startswith("float")

        def operands(variable: Variable) -> Sequence[Variable]:
            return () if dependence.is_constant(variable) else inputs_of(variable)

        for variable in postorder(outputs, operands):
            if dependence.is_constant(variable):
                copies[variable] = _constant(variable, dependence.number(variable))
            elif variable.owner is None and variable not in copies:  # Only its shape is read.
                copies[variable] = pt.zeros(dependence.shape(variable), variable.type.dtype)
        self.outputs = rebuild(outputs, copies, _copy_unchecked)

    def __call__(self, inputs: Vector) -> list[np.ndarray]:
        return evaluate(self.outputs, {self.input: inputs})


class GraphValues:
    """A `ValueFunction` whose values are 1, then the elements of a graph's scalars and vectors."""

    def __init__(self, graph: FrozenGraph, sizes: Sequence[int]) -> None:
        self._graph = graph
        self._starts = np.cumsum([1, *sizes]).tolist()
        self._token = uuid.uuid4()

    def __call__(self, inputs: Vector) -> Vector:
        try:
            return np.concatenate([[1.0], *map(np.ravel, self._graph(inputs))])
        except _INVALID:
            return np.append(1.0, np.full(self._starts[-1] - 1, np.nan))

    def address(self) -> int:
        with _LOCK:
            if self._token not in _COMPILED:
                _COMPILED[self._token] = self._compile_and_check()
        return int(_COMPILED[self._token].address)

    def _compile_and_check(self) -> Any:
        """Return code that agrees with the plain evaluation, replacing cached code that doesn't."""
        graph = self._graph
        tolerance = 1e-3 if _rounds_to_single(graph.outputs) else 1e-6
        for overwrite in (False, True):
            with sealed_caches(pytensor.__version__, overwrite), warnings.catch_warnings():
                warnings.simplefilter("ignore", numba.NumbaWarning)
                code = self._compile()
            if computes_the_same(code.address, self, graph.start, graph.is_continuous, tolerance):
                return code
        raise RuntimeError(
            f"The code that PyTensor {pytensor.__version__} and numba {numba.__version__} compiled "
            "for this model's scales disagrees with their plain evaluation, so nothing was drawn. "
            "Use NUTS for this model, and please report it as a bug of pymc-polyagamma."
        )

    def _compile(self) -> Any:
        # Imported here because they load PyTensor's whole numba backend.
        from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

        # In PyTensor 2 this rewrite calls the C compiler, only to look for BLAS.
        mode = get_mode("NUMBA").excluding("local_usmm")
        graph = pytensor.function(
            [self._graph.input], self._graph.outputs, mode=mode, on_unused_input="ignore"
        ).vm.jit_fn
        copies = [
            f"for i in range({stop - start}): values[{start} + i] = results[{number}][i]"
            if output.type.ndim
            else f"values[{start}] = results[{number}].item()"
            for number, (output, start, stop) in enumerate(
                zip(self._graph.outputs, self._starts, self._starts[1:], strict=False)
            )
        ]
        source = _WRAPPER.format(
            input_size=self._graph.input.type.shape[0],
            size=self._starts[-1],
            copies="\n    ".join(copies),
        )
        graph_key = CACHED_SRC_FUNCTIONS.get(graph.py_func)
        key = graph_key and hashlib.sha256((graph_key + source).encode()).hexdigest()
        names = {"graph": graph, "carray": numba.carray, "isfinite": np.isfinite}
        wrapper = compile_numba_function_src(
            source, "value_function", globals() | names, cache_key=key
        )
        pointer = numba.types.CPointer(numba.float64)
        signature = numba.int64(pointer, pointer)
        return numba.cfunc(signature, cache=key is not None, error_model="numpy")(wrapper)


# By token, so that the copies which unpickling makes in one process share their code.
_COMPILED: dict[uuid.UUID, Any] = {}
_LOCK = threading.Lock()


def _rounds_to_single(outputs: Sequence[Variable]) -> bool:
    """Tell whether compiled code would work in float32, which the plain evaluation never does."""
    return any(x.owner and getattr(x.type, "dtype", "") == "float32" for x in postorder(outputs))


def _constant(variable: Variable, number: Any) -> Variable:
    if (
        variable.owner is None
        and not hasattr(variable, "container")
        and not has_named_dims(variable)
    ):
        return variable
    if has_named_dims(variable) or type(variable.type) is pt.TensorType:
        return pt.constant(np.array(number, variable.type.dtype))
    return variable.type.make_constant(number)


def _copy_unchecked(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """Copy a node, turning a failed check of parameters into minus infinity, as PyMC does."""
    if type(node.op).__name__ in ("TensorFromXTensor", "XTensorFromTensor"):
        return [inputs[0]]
    if isinstance(node.op, CheckAndRaise) and getattr(node.op, "can_be_replaced_by_ninf", False):
        checked = pt.switch(pt.all(pt.stack(inputs[1:])), inputs[0], -np.inf)
        return [checked.astype(inputs[0].type.dtype)]
    return copy_node(node, inputs)
