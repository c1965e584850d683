"""Where a model's variables lie in the state, the one vector that a chain moves."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Variable:
    """Where a value variable lies in the state, flattened in C order."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    start: int
    updated: bool

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))
