"""Several samplers on one model: their draws, a table and a picture."""

from pymc_polyagamma.comparison.compare import Comparison, compare_samplers

__all__ = ["Comparison", "compare_samplers"]
