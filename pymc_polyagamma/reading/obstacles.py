"""Reasons for leaving a variable to another step, each with the way out."""

from collections.abc import Iterable
from dataclasses import dataclass

from pytensor.graph.basic import Variable

USE_NUTS = "Leave it to the step that PyMC assigns, or sample this model with NUTS."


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
