"""Store NUTS's quantiles for the models that are checked against them.

NUTS takes minutes, mostly to compile, so the tests do not run it. After changing one of those
models, run ``python -m tests.posteriors.run_nuts``.
"""

import json

import numpy as np
import pymc as pm

from tests.posteriors import test_against_nuts, test_bambi_fits
from tests.posteriors.agreement import NUTS, QUIET, quantiles_and_errors

OPTIONS = {"draws": 2500, "tune": 500, "chains": 1, "target_accept": 0.9} | QUIET


def references():
    for predictor in test_against_nuts.PREDICTORS:
        model = test_against_nuts.build(predictor)
        idata = pm.sample(model=model, nuts_sampler="pymc", **OPTIONS)
        yield predictor.__name__, quantiles_and_errors(idata, [x.name for x in model.free_RVs])
    for family in test_bambi_fits.MODELS:
        idata = test_bambi_fits.build(family).fit(**OPTIONS)
        yield family, quantiles_and_errors(idata, idata.posterior.data_vars)


if __name__ == "__main__":
    rounded = np.vectorize(lambda x: float(f"{x:.5g}"))
    lines = [
        f'"{key}": ' + json.dumps({name: rounded(x).tolist() for name, x in found.items()})
        for key, found in references()
    ]
    NUTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
