"""The map from the coefficients to the effects, and its transpose."""

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Slots, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled.loops import add_product, add_transposed, clear, copy
from pymc_polyagamma.core.compiled.struct import Struct, method
from pymc_polyagamma.core.record import NO_COEFFICIENT, Effects
from pymc_polyagamma.core.rows.interleaving import interleaved


class EffectMap(Struct):
    """The entries of `Effects`, with those that have a coefficient first. All chains share one."""

    effect: Slots
    coefficient: Slots
    value: Slots
    scale: Vector
    varying: Slots  # The entries whose value is not the constant 1.

    def __init__(self, effects: Effects) -> None:
        is_constant = effects.coefficient == NO_COEFFICIENT
        # Neighbours that added to one sum would wait for each other, so go diagonal by diagonal.
        order = np.lexsort((effects.effect - effects.coefficient, is_constant))
        self.effect, self.value = slots(effects.effect[order]), slots(effects.value[order])
        self.coefficient = slots(effects.coefficient[order][: np.sum(~is_constant)])
        self.scale = effects.scale[order].astype(float)
        varying = np.flatnonzero(self.value)
        self.varying = slots(varying[interleaved(self.value[varying])])

    @method
    def apply(self, coefficients: Vector, values: Vector, effects: Vector) -> None:
        """Set the effects."""
        effect, coefficient, value, scale = self.effect, self.coefficient, self.value, self.scale
        clear(effects)
        for e in range(len(effect)):
            factor = coefficients[coefficient[e]] if e < len(coefficient) else 1.0
            effects[effect[e]] += scale[e] * values[value[e]] * factor

    @method
    def transpose(self, effect_gradient: Vector, values: Vector, gradient: Vector) -> None:
        """Set the gradient over the coefficients. This may overwrite `effect_gradient`."""
        effect, coefficient, value, scale = self.effect, self.coefficient, self.value, self.scale
        clear(gradient)
        for e in range(len(coefficient)):
            gradient[coefficient[e]] += scale[e] * values[value[e]] * effect_gradient[effect[e]]


class LiftedEffectMap(EffectMap):
    """For a wide design: the rows' logits follow the ordinary effects, as effects of their own."""

    inner: EffectMap
    used: Slots
    columns: Matrix
    first_logit: int
    work: Vector

    def __init__(self, inner: EffectMap, used: Indices, columns: Matrix, first_logit: int) -> None:
        self.inner, self.used, self.columns = inner, slots(used), columns
        self.first_logit, self.work = first_logit, aligned_zeros(columns.shape[1])

    @method
    def apply(self, coefficients: Vector, values: Vector, effects: Vector) -> None:
        self.inner.apply(coefficients, values, effects)
        used, columns, work = self.used, self.columns, self.work
        clear(work)
        add_product(columns, used, effects, work)
        copy(work, effects[self.first_logit :])

    @method
    def transpose(self, effect_gradient: Vector, values: Vector, gradient: Vector) -> None:
        used, columns, work = self.used, self.columns, self.work
        clear(work)
        copy(effect_gradient[self.first_logit :], work[: len(effect_gradient) - self.first_logit])
        add_transposed(columns, used, work, effect_gradient)
        self.inner.transpose(effect_gradient, values, gradient)
