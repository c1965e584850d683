"""The map from the coefficients to the effects, and its transpose."""

from pymc_polyagamma.core.arrays import Vector, aligned_zeros
from pymc_polyagamma.core.compiled import loops, runs
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.record import NO_COEFFICIENT, Effects
from pymc_polyagamma.core.rows.columns import Columns


class EffectMap(Struct):
    """T and t of `Effects`. All chains share one."""

    linear: runs.Runs
    constant: runs.Runs  # Its columns are the values.

    def __init__(self, effects: Effects) -> None:
        parts = (effects.effect, effects.coefficient, effects.value, effects.scale)
        is_constant = effects.coefficient == NO_COEFFICIENT
        self.linear = runs.Runs(*(x[~is_constant] for x in parts))
        effect, coefficient, value, scale = (x[~is_constant & (effects.value > 0)] for x in parts)
        self.multipliers = runs.Runs(value, effect, coefficient, scale)
        effect, _, value, scale = (x[is_constant] for x in parts)
        self.constant = runs.Runs(effect, value, 0 * value, scale)

    def apply(self, coefficients: Vector, values: Vector, effects: Vector) -> None:
        """Set the effects."""
        loops.clear(effects)
        self.linear.add_product(coefficients, values, effects, False)
        if len(self.constant.row):
            self.constant.add_product(values, values, effects, False)

    def transpose(self, effect_gradient: Vector, values: Vector, gradient: Vector) -> None:
        """Set the gradient over the coefficients. This may overwrite `effect_gradient`."""
        loops.clear(gradient)
        self.linear.add_product(effect_gradient, values, gradient, True)


class LiftedEffectMap(EffectMap):
    """The rows' logits follow the ordinary effects, as effects of their own.

    A vector that ends before the logits spares the product with the design.
    """

    inner: EffectMap
    columns: Columns
    known: Vector
    logits: Vector
    work: Vector

    def __init__(self, inner: EffectMap, columns: Columns, first_logit: int) -> None:
        self.inner, self.columns, self.known = inner, columns, aligned_zeros(first_logit)
        self.logits, self.work = aligned_zeros(2, columns.dense.shape[1])

    def apply(self, coefficients: Vector, values: Vector, effects: Vector) -> None:
        known, changes = self.known, 0
        self.inner.apply(coefficients, values, effects[: len(known)])
        for k in range(len(known) if len(effects) > len(known) else 0):
            changes += known[k] != effects[k]
        if changes:  # A move starts where the last one ended, so often there are none.
            loops.copy(effects, known)
            loops.clear(self.logits)
            self.columns.add_product(effects, self.logits)
        loops.copy(self.logits, effects[len(known) :])

    def transpose(self, effect_gradient: Vector, values: Vector, gradient: Vector) -> None:
        residuals = effect_gradient[len(self.known) :]
        if len(residuals):
            loops.copy(residuals, self.work[: len(residuals)])
            self.columns.add_gradient(self.work, effect_gradient)
        self.inner.transpose(effect_gradient, values, gradient)
