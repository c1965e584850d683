"""Classes whose fields and methods compiled code can use.

A `Struct` keeps its annotated fields in a block of memory, and compiled code sees a pointer to it.
Calls to a `method` go through a table of the class's function pointers. So a subclass can replace
a solver or a pass over the rows without its callers being compiled again, and a run compiles only
the classes that its model needs. Numba's own jitclass has neither subclasses nor a disk cache.

A field is a float, an int, a bool, an array from `pymc_polyagamma.arrays`, a struct or a tuple of
structs. Compiled code can assign to the first three. It should read an array field into a local
name before a hot loop, since the compiler must assume that any store could change the field.
"""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from pymc_polyagamma.compiled.jit import kernel
from pymc_polyagamma.compiled.struct_type import StructType, layout, numba_type, register_method

F = TypeVar("F", bound=Callable[..., Any])


class _Method:
    """A method that is compiled for the signature in its annotations."""

    def __init__(self, function: Callable[..., Any], abstract: bool) -> None:
        self.function = function
        self.abstract = abstract

    def __set_name__(self, owner: type, name: str) -> None:
        self.owner = owner
        register_method(name)

    @functools.cached_property
    def signature(self) -> Any:
        hints = typing.get_type_hints(self.function)
        names = list(inspect.signature(self.function).parameters)[1:]
        arguments = [numba_type(hints[name]) for name in names]
        return numba_type(hints["return"])(StructType(self.owner), *arguments)

    @functools.cached_property
    def compiled(self) -> Any:
        dispatcher: Any = kernel(self.function)
        dispatcher.compile(self.signature)
        return dispatcher.overloads[self.signature.args]

    @property
    def address(self) -> int:
        if self.abstract:
            raise TypeError(f"{self.function.__qualname__} has no implementation")
        return self.compiled.library.get_pointer_to_function(self.compiled.fndesc.llvm_func_name)

    def __get__(self, instance: "Struct | None", owner: type) -> Any:
        return self if instance is None else functools.partial(self._call, instance)

    def _call(self, *arguments: Any) -> Any:
        for argument, expected in zip(arguments, self.signature.args, strict=True):
            _check(argument, expected)
        return self.compiled.entry_point(*arguments)


def method(function: F) -> F:
    """Compile a method of a `Struct`. Both Python and compiled code can call it, by position."""
    return typing.cast(F, _Method(function, abstract=False))


def interface(function: F) -> F:
    """Declare a `method` that subclasses provide."""
    return typing.cast(F, _Method(function, abstract=True))


def _check(value: Any, expected: Any) -> None:
    """Refuse what compiled code, which checks nothing, would misread."""
    if isinstance(expected, StructType):
        fits = isinstance(value, expected.cls)
    elif hasattr(expected, "ndim"):
        fits = value.dtype == expected.dtype.name and value.ndim == expected.ndim
        fits = fits and value.flags.c_contiguous
    else:
        return
    if not fits:
        raise TypeError(f"expected {expected}, not {value!r}")


class _Field:
    """Keeps a value alive in the instance's dictionary, and mirrors it in the block of memory."""

    def __init__(self, name: str, start: int, kind: Any) -> None:
        self.name, self.start, self.kind = name, start, kind
        self.is_number = not isinstance(kind, StructType) and not hasattr(kind, "ndim")

    def __get__(self, instance: "Struct", owner: type) -> Any:
        if self.is_number:
            return self._cell(instance).item(0)
        return instance.__dict__[self.name]

    def __set__(self, instance: "Struct", value: Any) -> None:
        if self.is_number:
            self._cell(instance)[0] = value
            return
        instance.__dict__[self.name] = value
        if isinstance(self.kind, StructType):
            _check(value, self.kind)
            words = [value.address]
        else:
            array = self._array(instance, value)
            words = [array.ctypes.data, *array.shape]
        instance.memory[self.start : self.start + len(words)] = words

    def _cell(self, instance: "Struct") -> np.ndarray:
        return instance.memory[self.start : self.start + 1].view(self.kind.name)

    def _array(self, instance: "Struct", value: Any) -> np.ndarray:
        if not isinstance(self.kind.dtype, StructType):
            _check(value, self.kind)
            return value
        for member in value:
            _check(member, self.kind.dtype)
        addresses = np.array([member.address for member in value], dtype=np.int64)
        instance.__dict__[f"_{self.name}_addresses"] = addresses
        return addresses


class Struct:
    """Base class. Numbers start at zero; the constructor must set every other field."""

    def __new__(cls, *args: Any, **kwargs: Any) -> typing.Self:
        """Make the block of memory, compiling the class's methods if this is the first."""
        self = super().__new__(cls)
        table, size = _prepare(cls)
        # The padding keeps two threads' structs off one cache line.
        self.memory = np.zeros(size + 8, dtype=np.int64)
        self.memory[0] = table.ctypes.data
        self.address = self.memory.ctypes.data
        return self

    def __init_subclass__(cls) -> None:
        cls.methods = {
            name: member
            for base in reversed(cls.__mro__)
            for name, member in vars(base).items()
            if isinstance(member, _Method)
        }

    def __reduce__(self) -> Any:
        raise TypeError(f"{type(self).__name__} holds addresses, and cannot be copied or pickled")

    if typing.TYPE_CHECKING:
        memory: np.ndarray
        address: int
        methods: typing.ClassVar[dict[str, _Method]]


@functools.cache
def _prepare(cls: type[Struct]) -> tuple[np.ndarray, int]:
    fields, size = layout(cls)
    for name, (start, kind) in fields.items():
        setattr(cls, name, _Field(name, start, kind))
    table = np.array([member.address for member in cls.methods.values()], dtype=np.int64)
    # Two threads may get here at once, and only one's result is cached.
    _TABLES.append(table)
    return table, size


_TABLES: list[np.ndarray] = []
