"""Exact Pólya-Gamma Gibbs sampling for logistic-type PyMC models."""

from pymc_polyagamma.assignment import auto_assign
from pymc_polyagamma.cluster.sharded import sample_sharded
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.sampling import sample
from pymc_polyagamma.step import PolyaGammaGibbs

__all__ = [
    "NotConjugateError",
    "PolyaGammaGibbs",
    "auto_assign",
    "sample",
    "sample_sharded",
]
