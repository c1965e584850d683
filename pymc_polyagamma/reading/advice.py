"""Whether our step is worth having, in a model that we take only a part of."""

from collections.abc import Collection
from typing import Any

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pytensor.graph.traversal import ancestors

from pymc_polyagamma.graph.traversal import inputs_of
from pymc_polyagamma.reading.detection import Detection

_MOST_NAMED = 3


def left_to_nuts(model: pm.Model, detection: Detection) -> list[Any]:
    """List the random variables that we leave, and for which PyMC would choose NUTS."""
    methods = [each for each in STEP_METHODS if not each.__module__.startswith("pymc_polyagamma")]

    def chosen(rv: Any) -> Any:
        return max(methods, key=lambda each: each._competence(rv, rv.dtype.startswith("float")))

    return [rv for rv in model.free_RVs if rv.name in detection.left and chosen(rv) is pm.NUTS]


def why_nuts_alone(
    model: pm.Model, detection: Detection, spoken_for: Collection[Any] = ()
) -> str | None:
    """Say why PyMC's default sampler is the quicker choice, or return None if it is not.

    NUTS evaluates the whole density at each of its steps, whichever variables it moves. Beside our
    step it also runs in PyMC's own loop, with no compiled sampler. That costs nothing only where a
    variable that NUTS cannot take would hold it there anyway.

    `spoken_for` are value variables that the user has given to steps other than NUTS.
    """
    left = left_to_nuts(model, detection)
    left = [rv for rv in left if model.rvs_to_values[rv] not in spoken_for]
    if not left:
        return None
    inputs = {
        x: set(ancestors(inputs_of(model[x]), model.basic_RVs)) for x in detection.likelihoods
    }
    latents = [rv for rv in model.free_RVs if rv.name in detection.roles and rv.dtype[0] != "f"]
    if any(rv in own for rv in latents for own in inputs.values()):
        return None  # PyMC would flip them one at a time, with a whole evaluation for each.
    for name, own in inputs.items():
        if inside := [rv for rv in left if rv in own]:
            return (
                f"NUTS must update {_listed(inside)}, and for that evaluates the likelihood "
                f"{name!r} anyway"
            )
    if model.discrete_value_vars or len(left) < len(detection.left):
        return None
    return f"NUTS must update {_listed(left)}, and for that evaluates every likelihood anyway"


def _listed(variables: list[Any]) -> str:
    names = ", ".join(repr(rv.name) for rv in variables[:_MOST_NAMED])
    return names + (f" and {more} more" if (more := len(variables[_MOST_NAMED:])) else "")
