"""Read a PyMC model as the record that the numerical core samples, or refuse it with the reason.

The stages, in order:

1. `factors` copies the model's density into plain graphs of value variables.
2. `planning` reads each factor with `likelihoods`, `priors` and `affine`, and decides from those
   readings alone which variables are coefficients, which are θ, and which are summed out.
3. `building` computes each block's rows and its function of θ, and then tests the numbers, last
   of all against PyMC's own density.
"""

from pymc_polyagamma.reading.detection import Detection, detect
from pymc_polyagamma.reading.explanation import Explanation, explain

__all__ = ["Detection", "Explanation", "detect", "explain"]
