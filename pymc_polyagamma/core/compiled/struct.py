"""Classes whose fields and methods compiled code can use.

A `Struct` keeps its annotated fields in a block of memory, and compiled code sees a pointer to it.
Calls to a method go through a table of the class's function pointers. So a subclass can replace
a solver or a pass over the rows without its callers being compiled again, and a run compiles only
the classes that its model needs. Numba's own jitclass has neither subclasses nor a disk cache.

A field is a float, an int, a bool, an array from `core.arrays`, a struct or a tuple of
structs. Compiled code can assign to the first three. It should read an array field into a local
name before a hot loop, since the compiler must assume that any store could change the field.
"""

import ctypes
import functools
import inspect
import struct as packing
import typing
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from pymc_polyagamma.core.arrays import address_of
from pymc_polyagamma.core.compiled import struct_type
from pymc_polyagamma.core.compiled.jit import F, digest, no_garbage_collection, require_compiler
from pymc_polyagamma.core.compiled.machine_code import MachineCode, array_words, compiling_elsewhere

# Each class's method addresses, which must outlive its instances, and its size in words.
_TABLES: dict[type, tuple[ctypes.Array, int]] = {}
# Tables are filled in at the next call from Python, so that many classes are compiled at once.
_UNFILLED: list[tuple[ctypes.Array, list[MachineCode]]] = []


class _Method:
    """A method that is compiled for the signature in its annotations."""

    def __init__(
        self, function: Callable[..., Any], abstract: bool = False, holds_gil: bool = False
    ) -> None:
        self.function = function
        digest(function.__module__)  # Now, since an upgrade may replace the files of this process.
        self.abstract, self.holds_gil = abstract, holds_gil

    def __set_name__(self, owner: type, name: str) -> None:
        self.owner = owner
        struct_type.register_method(name)

    @functools.cached_property
    def signature(self) -> Any:
        hints = typing.get_type_hints(self.function)
        names = list(inspect.signature(self.function).parameters)[1:]
        arguments = [struct_type.numba_type(hints[name]) for name in names]
        return struct_type.numba_type(hints["return"])(
            struct_type.StructType(self.owner), *arguments
        )

    @functools.cached_property
    def code(self) -> MachineCode:
        if self.abstract:
            raise TypeError(f"{self.function.__qualname__} has no implementation")
        return MachineCode(self.function, self.signature)

    def __get__(self, instance: "Struct | None", owner: type) -> Any:
        return self if instance is None else functools.partial(self._call, instance)

    @functools.cached_property
    def _readers(self) -> list[Callable[[Any], tuple[Any, ...]]]:
        return [_reader(expected) for expected in self.signature.args[1:]]

    @functools.cached_property
    def _caller(self) -> Callable[..., Any]:
        return self.code.caller(self.holds_gil)

    def _call(self, instance: "Struct", *arguments: Any) -> Any:
        compile_classes()
        words = [instance.address]
        for read, argument in zip(self._readers, arguments, strict=True):
            own = read(argument)
            words += array_words(argument, *own) if len(own) > 1 else own
        return self._caller(*words)


def interpreted(function: F) -> F:
    """Leave a method of a `Struct` to Python. Both Python and compiled code can call any other."""
    vars(function)["is_interpreted"] = True
    return function


def brief(function: F) -> F:
    """Declare a method that keeps the GIL, as it takes less time than handing that over."""
    return typing.cast(F, _Method(function, holds_gil=True))


def interface(function: F) -> F:
    """Declare a method that subclasses provide."""
    return typing.cast(F, _Method(function, abstract=True))


def _reader(expected: Any) -> Callable[[Any], tuple[Any, ...]]:
    """Make a function that returns a value's words: a number, or an address and any shape.

    It refuses what compiled code, which checks nothing, would misread.
    """
    if hasattr(expected, "ndim"):
        dtype, ndim = np.dtype(expected.dtype.name), expected.ndim

        def read(value: Any) -> tuple[Any, ...]:
            if value.dtype != dtype or value.ndim != ndim or not value.flags.c_contiguous:
                raise TypeError(f"expected {expected}, not {value!r}")
            return (address_of(value), *value.shape)

    elif isinstance(expected, struct_type.StructType):
        cls = expected.cls

        def read(value: Any) -> tuple[Any, ...]:
            if not isinstance(value, cls):
                raise TypeError(f"expected {expected}, not {value!r}")
            return (value.address,)

    else:
        return lambda value: (value,)
    return read


class _Number:
    """A field that lives in the block of memory, where compiled code may change it."""

    def __init__(self, start: int, kind: Any) -> None:
        self.start = 8 * start
        self.format = packing.Struct({"float64": "d", "int64": "q", "bool": "?"}[kind.name])

    def __get__(self, instance: "Struct", owner: type) -> Any:
        return self.format.unpack_from(instance.memory, self.start)[0]

    def __set__(self, instance: "Struct", value: Any) -> None:
        self.format.pack_into(instance.memory, self.start, value)


class _Reference:
    """A field that the instance's dictionary keeps alive, with its address in the memory."""

    def __init__(self, name: str, start: int, kind: Any) -> None:
        self.name, self.start = name, 8 * start
        self.is_tuple = isinstance(getattr(kind, "dtype", None), struct_type.StructType)
        self.words = _reader(kind.dtype if self.is_tuple else kind)
        self.format = packing.Struct("q" * (1 + getattr(kind, "ndim", 0)))

    def __set__(self, instance: "Struct", value: Any) -> None:
        if self.is_tuple:
            addresses = (ctypes.c_int64 * len(value))(*(self.words(x)[0] for x in value))
            instance.__dict__[f"_{self.name}_addresses"] = addresses
            words = (ctypes.addressof(addresses), len(value))
        else:
            words = self.words(value)
        instance.__dict__[self.name] = value
        self.format.pack_into(instance.memory, self.start, *words)


class Struct:
    """Base class. Numbers start at zero; the constructor must set every other field."""

    def __new__(cls, *args: Any, **kwargs: Any) -> typing.Self:
        """Make the block of memory, and the class's table if this is the first."""
        self = super().__new__(cls)
        table, size = _TABLES.get(cls) or _TABLES.setdefault(cls, _prepare(cls))
        # The padding keeps two threads' structs off one cache line.
        self.memory = (ctypes.c_int64 * (size + 8))(ctypes.addressof(table))
        self.address = ctypes.addressof(self.memory)
        return self

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            is_method = inspect.isfunction(member) and not name.startswith("__")
            if is_method and not hasattr(member, "is_interpreted"):
                setattr(cls, name, compiled := _Method(member))
                compiled.__set_name__(cls, name)
        cls.methods = {
            name: member
            for base in reversed(cls.__mro__)
            for name, member in vars(base).items()
            if isinstance(member, _Method)
        }

    def __reduce__(self) -> Any:
        raise TypeError(f"{type(self).__name__} holds addresses, and cannot be copied or pickled")

    if typing.TYPE_CHECKING:
        memory: ctypes.Array
        address: int
        methods: typing.ClassVar[dict[str, _Method]]


def _prepare(cls: Any) -> tuple[ctypes.Array, int]:
    require_compiler()
    fields, size = struct_type.layout(cls)
    for name, (start, kind) in fields.items():
        is_number = not isinstance(kind, struct_type.StructType) and not hasattr(kind, "ndim")
        setattr(cls, name, _Number(start, kind) if is_number else _Reference(name, start, kind))
    codes = [member.code for member in cls.methods.values()]
    table = (ctypes.c_int64 * len(codes))()
    _UNFILLED.append((table, codes))
    return table, size


def compile_classes() -> None:
    """Load or compile the methods of every class that has had an instance. Any call does so too."""
    if not _UNFILLED:
        return
    with global_compiler_lock, no_garbage_collection():
        waiting = list(_UNFILLED)
        codes = dict.fromkeys(code for _, own in waiting for code in own)
        with compiling_elsewhere([code.function for code in codes if code.is_missing()]):
            for table, own in waiting:
                table[:] = [code.address for code in own]
        del _UNFILLED[: len(waiting)]
