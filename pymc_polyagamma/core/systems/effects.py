"""The map from the coefficients to the effects, and its transpose."""

from pymc_polyagamma.core.arrays import Indices, Matrix, Slots, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled.loops import add_product, add_transposed, clear, copy
from pymc_polyagamma.core.compiled.runs import Runs
from pymc_polyagamma.core.compiled.struct import Struct, method
from pymc_polyagamma.core.record import NO_COEFFICIENT, Effects


class EffectMap(Struct):
    """T and t of `Effects`. All chains share one."""

    linear: Runs
    constant: Runs  # Its columns are the values.

    def __init__(self, effects: Effects) -> None:
        parts = (effects.effect, effects.coefficient, effects.value, effects.scale)
        is_constant = effects.coefficient == NO_COEFFICIENT
        self.linear = Runs(*(x[~is_constant] for x in parts))
        effect, _, value, scale = (x[is_constant] for x in parts)
        self.constant = Runs(effect, value, 0 * value, scale)

    @method
    def apply(self, coefficients: Vector, values: Vector, effects: Vector) -> None:
        """Set the effects."""
        clear(effects)
        self.linear.add_product(coefficients, values, effects, False)
        if len(self.constant.row):
            self.constant.add_product(values, values, effects, False)

    @method
    def transpose(self, effect_gradient: Vector, values: Vector, gradient: Vector) -> None:
        """Set the gradient over the coefficients. This may overwrite `effect_gradient`."""
        clear(gradient)
        self.linear.add_product(effect_gradient, values, gradient, True)


class LiftedEffectMap(EffectMap):
    """For a wide design: the rows' logits follow the ordinary effects, as effects of their own."""

    inner: EffectMap
    used: Slots
    columns: Matrix
    first_logit: int
    known: Vector
    logits: Vector
    work: Vector

    def __init__(self, inner: EffectMap, used: Indices, columns: Matrix, first_logit: int) -> None:
        self.inner, self.used, self.columns = inner, slots(used), columns
        self.first_logit, self.known = first_logit, aligned_zeros(first_logit)
        self.logits, self.work = aligned_zeros(2, columns.shape[1])

    @method
    def apply(self, coefficients: Vector, values: Vector, effects: Vector) -> None:
        self.inner.apply(coefficients, values, effects)
        known, changes = self.known, 0
        for k in range(len(known)):
            changes += known[k] != effects[k]
        if changes:  # A move starts where the last one ended, so often there are none.
            copy(effects, known)
            clear(self.logits)
            add_product(self.columns, self.used, effects, self.logits)
        copy(self.logits, effects[self.first_logit :])

    @method
    def transpose(self, effect_gradient: Vector, values: Vector, gradient: Vector) -> None:
        used, columns, work = self.used, self.columns, self.work
        clear(work)
        copy(effect_gradient[self.first_logit :], work[: len(effect_gradient) - self.first_logit])
        add_transposed(columns, used, work, effect_gradient)
        self.inner.transpose(effect_gradient, values, gradient)
