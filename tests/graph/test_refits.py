"""Cross-validation fits one model many times, to data and priors that differ a little."""

import gc
import tracemalloc

import numpy as np
import pymc as pm
from numba.core import event

import pymc_polyagamma as pg
from tests.posteriors.agreement import QUIET

GROUP = np.arange(200) % 8
Y = np.random.default_rng(0).random(200) < np.linspace(0.2, 0.8, 8)[GROUP]


def fit(fold):
    with pm.Model():
        effects = pm.Normal("z", shape=8) * pm.HalfNormal("sd", 1 + fold / 100)
        pm.Bernoulli("y", logit_p=effects[GROUP[fold:]], observed=Y[fold:])
        pg.sample(50, tune=50, chains=1, **QUIET)


def test_later_fits_compile_nothing_and_keep_no_memory():
    fit(0)
    fit(1)
    held = []
    with event.install_recorder("numba:compiler_lock") as recorder:
        for fold in range(2, 14):
            if fold == 10:
                tracemalloc.start()
            fit(fold)
            if fold > 10:
                gc.collect()
                held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert not recorder.buffer
    assert held[-1] - held[0] < 50_000
