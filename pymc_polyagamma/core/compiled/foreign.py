"""Calls out of compiled code: to C, or back into Python with a way out for its exceptions."""

import contextlib
import ctypes
import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import get_cython_function_address, intrinsic

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.compiled.struct import Struct

# dsyr2k takes the most. In C the caller clears the stack, so a callee ignores any surplus.
_ARGUMENTS = 12
_thread = threading.local()


@intrinsic
def _call(context: Any, address: Any, pointers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        words = [builder.load(builder.gep(data, [word(k)])) for k in range(_ARGUMENTS)]
        function = ir.FunctionType(word, [word] * _ARGUMENTS).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], function), words)

    return types.int64(types.int64, pointers), generate


class ForeignCall(Struct):
    """A C function with its arguments bound. Each is passed by reference, as Fortran wants."""

    function: int
    pointers: Indices

    def __init__(self, function: int, *arguments: np.ndarray | int | float | str) -> None:
        self.function = function
        # Read as 32 bits or as 64, a small little-endian integer is the same.
        self.arguments = [np.asarray(ord(a) if isinstance(a, str) else a) for a in arguments]
        self.pointers = np.zeros(_ARGUMENTS, dtype=np.int64)
        self.pointers[: len(arguments)] = [argument.ctypes.data for argument in self.arguments]

    def run(self) -> int:
        """Return the function's result, which is meaningless if it has none."""
        return _call(self.function, self.pointers)


@functools.cache
def routine_of(library: str, name: str) -> int:
    """Return the address of a routine in SciPy's "blas" or "lapack"."""
    return int(get_cython_function_address(f"scipy.linalg.cython_{library}", name))


class CallbackFailedError(RuntimeError):
    """Raised in place of an exception that cannot cross compiled code."""


def _serve(reference: Callable[[], Any]) -> int:
    try:
        reference()()
    except BaseException as error:
        _thread.failure = error
        return 0
    return 1


class Callback(Struct):
    """Runs a bound method, whose owner it does not keep alive."""

    call: ForeignCall

    def __init__(self, bound: Callable[[], None]) -> None:
        serve = functools.partial(_serve, weakref.WeakMethod(bound))
        # ctypes returns 0 if the callback is itself interrupted, so 0 has to mean failure.
        self._pointer = ctypes.CFUNCTYPE(ctypes.c_int64)(serve)
        self.call = ForeignCall(ctypes.cast(self._pointer, ctypes.c_void_p).value or 0)

    def run(self) -> None:
        if self.call.run() != 1:
            raise CallbackFailedError("a call into Python was interrupted")


@contextlib.contextmanager
def passing_failures_on() -> Iterator[None]:
    """Raise the exception of a `Callback`, which compiled code could only report."""
    try:
        yield
    except CallbackFailedError:
        raise vars(_thread).pop("failure", KeyboardInterrupt()) from None
