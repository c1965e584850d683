"""Read a PyMC model as the record that the numerical core samples, or refuse it with the reason.

The stages, in order:

1. `factors` copies the model's density into plain graphs of value variables.
2. `readings` matches each factor against the tables in `outcomes`, `priors` and `operations`.
3. `plan` decides from those readings alone which variables are coefficients and scales.
4. `assembly` computes each block's rows as `forms`, and its function of θ.
5. `checks` and `verification` test the numbers, the latter against PyMC's own density.
"""

from pymc_polyagamma.reading.detection import Detection, Likelihood, detect
from pymc_polyagamma.reading.explanation import Explanation, explain

__all__ = ["Detection", "Explanation", "Likelihood", "detect", "explain"]
