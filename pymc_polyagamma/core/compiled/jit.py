"""The decorators that compile the numerical core.

Compiled code runs without numba's runtime (``_nrt=False``). It cannot allocate, so every array is
made in Python. In return it counts no references, which threads would fight over, and it compiles
much faster.
"""

import contextlib
import functools
import gc
import hashlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import builtin_registry
from numba.extending import register_jitable

from pymc_polyagamma.core.compiled.disk_cache import cache_for, unique_symbols

F = TypeVar("F", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(r"^from (pymc_polyagamma[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


class _Library(JITCodeLibrary):
    """Optimises once. Numba's two earlier rounds serve to prune references, and we count none."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Compiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        with unique_symbols():  # This covers whatever numba compiles for the function to call.
            return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "pipeline_class": _Compiler,
}


def cached(function: F) -> F:
    """Compile a function that Python calls, on first use, and keep the code on disk."""
    if numba.config.DISABLE_JIT:
        return cast(F, lambda *arguments: require_compiler())
    dispatcher = numba.njit(**OPTIONS, nogil=True)(function)
    dispatcher._cache = cache_for(function, digest(function.__module__)) or dispatcher._cache
    return dispatcher


def require_compiler() -> None:
    """Refuse to go on if numba is switched off, since the core cannot run as plain Python."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "pymc-polyagamma needs numba's compiler, which NUMBA_DISABLE_JIT has switched off. "
            "Unset that variable, and start Python again."
        )


def routine(function: F) -> F:
    """Make a function available to compiled code. From Python it stays plain Python."""
    return _register(function, OPTIONS)


def inlined(function: F) -> F:
    """Make a `routine` that is always inlined, so that a loop around it can use vectors."""
    return _register(function, OPTIONS | {"forceinline": True})


def reduction(function: F) -> F:
    """Make a `routine` whose sums may be reordered, which vector instructions need."""
    return _register(function, OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}})


def _register(function: F, options: dict[str, Any]) -> F:
    register_jitable(**options)(function)
    # Numba would compile it again for each kind of caller, although our options fix the result.
    with contextlib.suppress(AttributeError):
        (template,) = builtin_registry.globals[-1][1].templates
        find, found = template._get_impl, {}

        def find_once(self: Any, arguments: Any, keywords: Any) -> Any:
            key = (self.context, arguments, tuple(keywords.items()))
            if key not in found:
                found[key] = find(self, arguments, keywords)
            return found[key]

        template._get_impl = find_once
    return function


@contextlib.contextmanager
def no_garbage_collection() -> Iterator[None]:
    """Pause the collector, which takes a tenth of the compiler's time and frees little."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def _source(module: str) -> str:
    path = _ROOT.joinpath(*module.split("."))
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.exists() else ""


@functools.cache
def _imports(module: str) -> set[str]:
    """List the modules that names come from, and those that are imported whole."""
    found = _IMPORT.findall(_source(module))
    named = {f"{home}.{name}" for home, names in found for name in re.findall(r"\w+", names)}
    return {home for home, _ in found} | set(filter(_source, named))


@functools.cache
def digest(module: str) -> str:
    """Hash all that a module imports. Numba watches one file, and would keep stale inlined code."""
    reached = [module]
    for name in reached:
        reached += sorted(_imports(name) - set(reached))
    return hashlib.sha256("".join(map(_source, reached)).encode()).hexdigest()
