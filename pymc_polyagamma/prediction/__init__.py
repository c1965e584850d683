"""What follows from a posterior: new outcomes, class probabilities, and draws of ω."""

from pymc_polyagamma.prediction.omega_draws import sample_omega
from pymc_polyagamma.prediction.outcomes import predict
from pymc_polyagamma.prediction.probabilities import predict_proba

__all__ = ["predict", "predict_proba", "sample_omega"]
