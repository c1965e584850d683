"""What follows from a posterior: class probabilities, and draws of ω."""

from pymc_polyagamma.prediction.omega_draws import sample_omega
from pymc_polyagamma.prediction.probabilities import predict_proba

__all__ = ["predict_proba", "sample_omega"]
