"""Reasons for leaving a variable to another step, each with the way out, in the user's words."""

from collections.abc import Iterable
from dataclasses import dataclass

from pytensor.graph.basic import Variable

from pymc_polyagamma.graph.traversal import core_op_of, inputs_of, op_of, postorder, scalar_op_of
from pymc_polyagamma.reading.ordered_probit import plainer_probabilities

USE_NUTS = "Leave it to the step that PyMC assigns, or sample this model with NUTS."
_MOVEMENTS = ("AdvancedSubtensor", "AdvancedSubtensor1", "Alloc", "DimShuffle", "ViewOp")
_RENAMED = {"NegBinomial": "NegativeBinomial"}
_OPERATIONS = {"truediv": "division", "cumop": "cumsum or cumprod", "sortop": "sort"}


@dataclass(frozen=True)
class Obstacle:
    """Why we cannot update a variable. `cause` completes a sentence whose subject is its name."""

    cause: str
    advice: str = USE_NUTS

    def __str__(self) -> str:
        return f"{self.cause}. {self.advice}"


class UnsupportedError(Exception):
    """A factor is not of a kind that we take. `detail` completes a sentence that begins "which"."""

    def __init__(self, detail: str, advice: str = USE_NUTS) -> None:
        super().__init__(detail)
        self.detail = detail
        self.advice = advice


class ExcludedError(Exception):
    """The numbers have shown that some variables must be left out, and the plan made again."""

    def __init__(self, variables: Iterable[Variable], obstacle: Obstacle) -> None:
        super().__init__(obstacle.cause)
        self.obstacles = dict.fromkeys(variables, obstacle)


def operation_name(tensor: Variable) -> str:
    name = type(scalar_op_of(tensor) or core_op_of(tensor)).__name__.lower()
    return "indexing" if "subtensor" in name else _OPERATIONS.get(name, name)


def class_table(p: Variable) -> Variable:
    """Look through what PyMC puts around the probabilities of classes, as for missing outcomes."""
    while _op_name(p) in _MOVEMENTS:
        p = inputs_of(p)[0]
    return p


def _op_name(x: Variable) -> str:
    return type(scalar_op_of(x) or op_of(x)).__name__.removesuffix("RV").strip("_")


def written_name(distribution: Variable) -> str:
    name, inputs = _op_name(distribution), inputs_of(distribution)
    if name == "PartialObserved":
        return written_name(inputs[0])
    if name in ("Categorical", "Multinomial"):
        table = class_table(inputs[-1])
        first_inputs = postorder([table], lambda x: inputs_of(x)[:1])
        if list(map(_op_name, first_inputs))[-3:] == ["Join", "Subtensor", "Sub"]:
            return "OrderedLogistic" if name == "Categorical" else "OrderedMultinomial"
        return name if plainer_probabilities(table) is None else "OrderedProbit"
    if name in ("Mixture", "MarginalMixture", "Hurdle") and _op_name(inputs[-2]) == "DiracDelta":
        counts = written_name(inputs[-1])
        is_hurdle = name == "Hurdle" or counts.startswith("Truncated")
        return f"Hurdle{counts.removeprefix('Truncated')}" if is_hurdle else f"ZeroInflated{counts}"
    if name.startswith("CustomDist_"):
        return "CustomDist"
    if name == "Truncated":
        base = type(op_of(distribution).base_rv_op).__name__.removesuffix("RV")
        return f"Truncated{_RENAMED.get(base, base)}"
    return _RENAMED.get(name, name)
