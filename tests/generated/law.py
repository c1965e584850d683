"""A likelihood's distribution, as PyMC source and as a draw in NumPy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Law:
    distribution: str
    arguments: str
    draw: str  # In NumPy, for all `rows`.
    scipy: str = ""  # SciPy's distribution and its arguments, for those that can be truncated.
    is_scalar: bool = True  # Whether a row is one number, and so can be missing.
    is_real: bool = False

    @property
    def dist(self):
        arguments = self.arguments.removesuffix(", compute_p=False")  # Only a variable has it.
        return f"pm.{self.distribution}.dist({arguments})"
