"""What a reader makes of a likelihood: a family, and the tensors that are its inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.families.base import Family
from pymc_polyagamma.graph.movement import Shape
from pymc_polyagamma.reading.affine.value_table import ValueTable


@dataclass(frozen=True, eq=False)
class Support:
    """`holds` marks the rows whose outcomes are possible. `words` complete "they must be"."""

    words: str
    holds: Variable
    shown: Variable


@dataclass(frozen=True, eq=False)
class Outcome:
    """Rows of one family. The `predictors` and `givens` broadcast to the shape of the rows.

    Attributes
    ----------
    counts : sequence of tensors
        Those in which the family leaves terms out, so that no variable in them may be updated.
    dispersions : sequence of tensors
        Those in which it leaves terms out that `log_terms` supplies.
    rows : array of int, optional
        If these are only some elements of the factor's log density, their numbers.
    shift : tensor, optional
        What the family adds to its predictor to make it ω's logit.
    """

    family: Family
    predictors: Sequence[Variable]
    givens: Sequence[Variable]
    support: Support | None = None
    counts: Sequence[Variable] = ()
    dispersions: Sequence[Variable] = ()
    log_terms: Callable[[ValueTable, Shape], list[Variable]] | None = None
    rows: np.ndarray | None = None
    shift: Variable | None = None

    @property
    def logits(self) -> Variable:
        """For an augmented family, ω's logit, or the classes' logits on a last axis."""
        first, *others = self.predictors
        # The classes' predictors are slices of one tensor.
        return (
            first.owner.inputs[0] if others else first if self.shift is None else first + self.shift
        )
