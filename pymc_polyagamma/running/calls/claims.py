"""Which variables our step bids for when PyMC assigns steps.

`auto_assign` replaces `pm.sample`. The bids serve code that had already imported PyMC's own.
"""

import contextvars
import weakref
from collections.abc import Collection
from typing import Any

import pymc as pm

from pymc_polyagamma.errors import ImproperError, NotConjugateError, StartupError
from pymc_polyagamma.reading import Detection, detect, explanation
from pymc_polyagamma.running.run import log

_enabled = _takes_continuous = False
_is_settled = contextvars.ContextVar("is_settled", default=False)
# By model: the place in it of the last variable asked about, and the value variables that we take.
_verdicts: "weakref.WeakKeyDictionary[Any, tuple[int, set[str]]]" = weakref.WeakKeyDictionary()


def switch(enabled: bool, continuous: bool) -> dict[str, bool]:
    """Set automatic assignment, and return the earlier setting."""
    global _enabled, _takes_continuous
    previous = {"enabled": _enabled, "continuous": _takes_continuous}
    _enabled, _takes_continuous = enabled, continuous
    _verdicts.clear()
    return previous


def is_on() -> bool:
    return _enabled and not _is_settled.get()


def unassigned(function: Any, /, *arguments: Any, **options: Any) -> Any:
    """Call one of PyMC's functions as if automatic assignment were off."""
    token = _is_settled.set(True)
    try:
        return function(*arguments, **options)
    finally:
        _is_settled.reset(token)


def detected(model: pm.Model, vars: Any = None, needs_omega: bool = False) -> Detection | None:
    """Read a model that may be nothing for us, and must then run as if we were not there."""
    try:
        needs_discrete = vars is None and not _takes_continuous
        return detect(model, vars, needs_omega, needs_discrete=needs_discrete)
    except ImproperError:
        raise
    except NotConjugateError as error:  # Bad data, too, is for PyMC's own steps to report.
        # If the call named our sampler, its author expects it to run.
        if needs_omega or isinstance(error, StartupError):
            log.warning("Leaving the model to PyMC. %s", error)
        log.debug("The model could not be read.", exc_info=True)
        return None


def claims(rv: Any) -> bool:
    """Say whether automatic assignment is on, and takes this variable of the context's model."""
    model = pm.Model.get_context(error_if_none=False) if is_on() else None
    if model is None or rv not in model.free_RVs:
        return False
    # PyMC asks about a model's variables in order. One detection serves one round of questions,
    # and no more, since the model or its data may change before the next.
    position = model.free_RVs.index(rv)
    last, taken = _verdicts.pop(model, (position, set()))
    if position <= last:
        detection = detected(model)
        updated = detection.updated if detection and helps(model, detection) else ()
        taken = {value.name for value in updated}
    if position < len(model.free_RVs) - 1:
        _verdicts[model] = position, taken
    return model.rvs_to_values[rv].name in taken


def helps(model: pm.Model, detection: Detection, spoken_for: Collection[Any] = ()) -> bool:
    """Say whether our step is worth having beside NUTS. If it is not, log why."""
    if reason := explanation.why_nuts_alone(model, detection, spoken_for):
        log.warning("Running PyMC's default sampler alone, as %s.", reason)
    return not reason
