"""Exact Pólya-Gamma Gibbs sampling for logistic-type PyMC models."""

from pymc_polyagamma.assignment import auto_assign
from pymc_polyagamma.baselines.approximation import LaplaceFit, laplace
from pymc_polyagamma.comparison.compare import Comparison, compare_samplers
from pymc_polyagamma.core.variates.distribution import (
    polyagamma_mean,
    polyagamma_pdf,
    polyagamma_var,
    random_polyagamma,
)
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.prediction.omega_draws import sample_omega
from pymc_polyagamma.prediction.outcomes import predict
from pymc_polyagamma.prediction.probabilities import predict_proba
from pymc_polyagamma.reading import explain
from pymc_polyagamma.sampling import sample
from pymc_polyagamma.sharded import sample_sharded
from pymc_polyagamma.step import PolyaGammaGibbs
from pymc_polyagamma.validation import cross_validate

__all__ = [
    "Comparison",
    "LaplaceFit",
    "NotConjugateError",
    "PolyaGammaGibbs",
    "auto_assign",
    "compare_samplers",
    "cross_validate",
    "explain",
    "laplace",
    "polyagamma_mean",
    "polyagamma_pdf",
    "polyagamma_var",
    "predict",
    "predict_proba",
    "random_polyagamma",
    "sample",
    "sample_omega",
    "sample_sharded",
]
