"""The function from θ to a system's values: interpreted where that can be done, or compiled."""

import functools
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
from pytensor.gradient import NullTypeGradError

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.compiled.disk_cache import sealed_caches
from pymc_polyagamma.core.formulas import derivatives, expressions, program
from pymc_polyagamma.core.formulas.program import Function, Program
from pymc_polyagamma.graph import lowering, scalar_formulas
from pymc_polyagamma.graph.frozen import INVALID, FrozenGraph
from pymc_polyagamma.graph.rounding import rounding_error
from pymc_polyagamma.graph.traversal import postorder

_WRAPPER = """
def value_function(inputs_pointer, values_pointer):
    inputs = carray(inputs_pointer, {input_size})
    values = carray(values_pointer, {size})
    try:
        results = graph(inputs)
    except Exception:
        return 1
    {copies}
    for i in range({size}):
        if not isfinite(values[i]):
            return 1
    return 0
"""
_STEPS = (0.0, 0.2, 0.9)
# By token, so that the copies which unpickling makes in one process share their code.
_COMPILED: dict[uuid.UUID, Any] = {}
_LOCK = threading.Lock()


class NoGradientError(Exception):
    """An operation of the graph has no derivative."""


class CompiledGraph:
    """A graph of scalars and vectors, of these `sizes`. It compiles when it is first bound."""

    def __init__(self, graph: FrozenGraph, sizes: Sequence[int]) -> None:
        self._graph = graph
        self._starts = np.cumsum([0, *sizes]).tolist()
        self._token = uuid.uuid4()

    def bind(self) -> Function:
        with _LOCK:
            if self._token not in _COMPILED:
                _COMPILED[self._token] = self._compile_and_check()
        return self._function(_COMPILED[self._token])

    def _function(self, code: Any) -> Function:
        return program.ForeignFunction(
            int(code.address), len(self._graph.start), self._starts[-1], code
        )

    def _compile_and_check(self) -> Any:
        """Return code that agrees with the plain evaluation, replacing cached code that doesn't."""
        # Imported late, because it loads PyTensor's whole numba backend.
        from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

        for overwrite in (False, True):
            caches = sealed_caches(CACHED_SRC_FUNCTIONS, pytensor.__version__, overwrite)
            with caches, warnings.catch_warnings():
                warnings.simplefilter("ignore", numba.NumbaWarning)
                code = self._compile()
            if computes_the_same(self._function(code), self._graph):
                return code
        raise disagreement()

    def _compile(self) -> Any:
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
        # Cached code imports this module by name, so another release's must not be found.
        key = graph_key and hashlib.sha256((__name__ + graph_key + source).encode()).hexdigest()
        names = {"graph": graph, "carray": numba.carray, "isfinite": np.isfinite}
        wrapper = compile_numba_function_src(
            source, "value_function", globals() | names, cache_key=key
        )
        pointer = numba.types.CPointer(numba.float64)
        signature = numba.int64(pointer, pointer)
        return numba.cfunc(signature, cache=key is not None, error_model="numpy")(wrapper)


class GraphValues:
    """A `ValueFunction` whose values are the elements of a graph's scalars and vectors.

    With `differentiable`, it raises `NoGradientError` unless it can give the gradient too.
    """

    def __init__(
        self, graph: FrozenGraph, sizes: Sequence[int], differentiable: bool = False
    ) -> None:
        self._graph, self._size = graph, sum(sizes)
        try:
            self._codes: Sequence[Program | CompiledGraph] = _programs(graph, sizes, differentiable)
        except (scalar_formulas.NoFormulaError, *INVALID):
            slopes = [_compiled_gradient(graph, sizes)] if differentiable else []
            self._codes = [CompiledGraph(graph, sizes), *slopes]

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_is_right"}

    @property
    def is_interpreted(self) -> bool:
        return isinstance(self._codes[0], Program)

    @property
    def cost(self) -> float:
        code = self._codes[0]
        return code.costs[0] + self._size if isinstance(code, Program) else 1000 + 25.0 * self._size

    def __call__(self, inputs: Vector) -> Vector:
        return self._graph.flat(inputs, self._size)

    @functools.cached_property
    def _is_right(self) -> bool:
        """Checked once in each process. Compiled code checks itself, as it may be mended."""
        return not self.is_interpreted or computes_the_same(_bind(self._codes[0]), self._graph)

    def bind(self) -> Function:
        if not self._is_right:
            raise disagreement()
        return _bind(self._codes[0])

    def bind_gradient(self) -> Function:
        return _bind(self._codes[1])


def _bind(code: Program | CompiledGraph) -> Function:
    return program.ProgramFunction(code) if isinstance(code, Program) else code.bind()


def _programs(graph: FrozenGraph, sizes: Sequence[int], differentiable: bool) -> list[Program]:
    source, outputs = lowering.lower(graph.outputs, graph.input, graph.start)
    starts = np.cumsum([0, *sizes]).tolist()
    programs = [Program([source], [dict(zip(starts, outputs, strict=False))], 1, starts[-1])]
    if differentiable:
        weights = expressions.variable("weights", starts[-1])
        seeds = [
            (x, expressions.take(weights, at + np.arange(x.size)))
            for x, at in zip(outputs, starts, strict=False)
        ]
        programs.append(Program([source, weights], [{0: derivatives.gradient(seeds, [source])[0]}]))
    return programs


def _compiled_gradient(graph: FrozenGraph, sizes: Sequence[int]) -> CompiledGraph:
    try:
        return CompiledGraph(graph.gradient(sizes), [len(graph.start)])
    except (NotImplementedError, NullTypeGradError) as error:
        raise NoGradientError from error


def disagreement() -> RuntimeError:
    return RuntimeError(
        f"The code that PyTensor {pytensor.__version__} and numba {numba.__version__} compiled "
        "for this model's scales disagrees with their plain evaluation, so nothing was drawn. "
        "Use NUTS for this model, and please report it as a bug of pymc-polyagamma."
    )


def computes_the_same(function: Function, graph: FrozenGraph) -> bool:
    """Tell whether a function agrees with a graph's plain evaluation, at and around its start.

    Each value may differ by a small share of its size, and by what rounding explains. Points where
    the plain one is not finite prove nothing, since compiled code may use steadier formulas.
    """
    rng, start, is_continuous = np.random.default_rng(0), graph.start, graph.is_continuous
    tolerance = 1e-3 if _rounds_to_single(graph) else 1e-6

    def plain(point: Vector) -> Vector:
        return graph.flat(point, len(function.outputs))

    # An input keeps its sign, in case it must be positive.
    reach = is_continuous * np.where(start == 0, 1, np.minimum(abs(start), 1))
    points = [start + step * reach * rng.uniform(-1, 1, len(start)) for step in _STEPS]
    cases = [(point, values) for point in points if np.isfinite(values := plain(point)).all()]
    size = np.max([abs(values) for _, values in cases], axis=0, initial=0)
    for point, expected in cases:
        error = abs(_call(function, point) - expected)
        if (error <= tolerance * size).all():
            continue
        # A tiny step rounds everything afresh, and so shows what an ill-conditioned matrix blurs.
        nearby = point + 1e-6 * tolerance * reach * rng.uniform(-1, 1, (4, len(start)))
        blur = np.max([abs(plain(x) - expected) for x in nearby], axis=0)
        allowed = tolerance * size + 100 * blur + 1e-13 * max(1.0, float(np.median(size)))
        if not np.isfinite(blur).all() or (error <= allowed).all():
            continue
        # A tail that has rounded to a few digits does not move with so small a step.
        total = pt.sum([x.sum() for x in graph.outputs])
        if not (error <= allowed + rounding_error(total, {graph.input: point}, "float64")).all():
            return False
    return True


def _call(function: Function, point: Vector) -> Vector:
    function.inputs[:] = point
    return function.outputs.copy() if function.run() else np.full(len(function.outputs), np.nan)


def _rounds_to_single(graph: FrozenGraph) -> bool:
    """Tell whether compiled code would work in float32, which the plain evaluation never does."""
    return any(
        x.owner and getattr(x.type, "dtype", "") == "float32" for x in postorder(graph.outputs)
    )
