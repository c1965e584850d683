"""Whether a plain `pm.sample()` chooses our step."""

import weakref
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import pymc as pm

from pymc_polyagamma.reading import detect

_enabled = False


class _Restore(AbstractContextManager[None]):
    def __init__(self, previous: bool) -> None:
        self._previous = previous

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        auto_assign(self._previous)


def auto_assign(enabled: bool = True) -> AbstractContextManager[None]:
    """Make a plain `pm.sample()` choose `PolyaGammaGibbs` for the variables that qualify.

    PyMC shows a step only one variable at a time, so `pm.sample` must be called inside the model's
    ``with`` block. Otherwise, and for models that do not qualify, PyMC chooses as it always does.

    Parameters
    ----------
    enabled : bool
        The new setting, for the whole process. It takes effect at once.

    Returns
    -------
    context manager
        If used in a ``with`` statement, it puts the earlier setting back at the end.
    """
    global _enabled
    previous, _enabled = _enabled, bool(enabled)
    _verdicts.clear()
    return _Restore(previous)


@dataclass
class _Verdict:
    """The value variables that we take, and the place in the model of the last one asked about."""

    taken: frozenset[str]
    position: int


_verdicts: "weakref.WeakKeyDictionary[Any, _Verdict]" = weakref.WeakKeyDictionary()


def claims(rv: Any) -> bool:
    """Say whether automatic assignment is on, and takes this variable of the context's model."""
    model = pm.Model.get_context(error_if_none=False) if _enabled else None
    if model is None or rv not in model.free_RVs:
        return False
    # PyMC asks about a model's variables in order. One detection serves one round of questions,
    # and no more, since the model or its data may change before the next.
    position = model.free_RVs.index(rv)
    verdict = _verdicts.pop(model, None)
    taken = verdict.taken if verdict and position > verdict.position else _taken(model)
    if position < len(model.free_RVs) - 1:
        _verdicts[model] = _Verdict(taken, position)
    return model.rvs_to_values[rv].name in taken


def _taken(model: pm.Model) -> frozenset[str]:
    try:
        return frozenset(value.name for value in detect(model).updated)
    except ValueError:  # Not conjugate, or bad data, which is for PyMC's own steps to report.
        return frozenset()
