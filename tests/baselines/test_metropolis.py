import numpy as np
import pymc as pm
import pytest

from pymc_polyagamma.baselines import metropolis
from tests.baselines import reference
from tests.baselines.reference import assert_mean

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 0}


def test_it_is_joint_tuned_right_and_the_same_in_parallel():
    model = reference.regression()
    idata = metropolis(model, 6000, chains=2, **QUIET)
    beta = idata.posterior["beta"].values
    reference.assert_is_posterior(beta.reshape(-1, 2))
    accepted = idata.sample_stats["accepted"].values
    assert all(0.23 < rate < 0.30 for rate in accepted.mean(1))
    assert ((np.diff(beta, axis=1) != 0) == accepted[:, 1:, None]).all()
    parallel = metropolis(model, 20, chains=2, **QUIET | {"cores": 2})
    np.testing.assert_array_equal(parallel.posterior["beta"], beta[:, :20])


def test_without_a_laplace_fit_it_learns_the_proposal_beside_a_discrete_variable():
    with pm.Model():
        pm.Normal("wide", 3 * pm.Bernoulli("k", 0.25), 20)
        pm.Gamma("narrow", mu=1, sigma=0.05)
        posterior = metropolis(draws=5000, chains=1, **QUIET).posterior
    wide, narrow = posterior["wide"].values[0], posterior["narrow"].values[0]
    assert_mean(np.column_stack([wide, narrow, posterior["k"][0]]), [0.75, 1, 0.25])
    assert np.corrcoef(wide[10:], wide[:-10])[0, 1] < 0.4


def test_a_given_proposal_is_kept_and_the_start_is_the_best_prior_draw():
    options = {"tune": 0, "chains": 2, "covariance": 1e-10 * np.eye(2), "prior_draws": 2000}
    beta = metropolis(reference.regression(), 200, **options, **QUIET).posterior["beta"].values
    assert np.diff(beta, axis=1).std() == pytest.approx(1e-5, rel=0.15)
    best = reference.log_posterior(reference.grid()[0]).max()
    assert (reference.log_posterior(beta[:, 0]) > best - 0.3).all()
    assert np.abs(beta[0, 0] - beta[1, 0]).max() > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": np.eye(2)}, "1 × 1"),
        ({"covariance": [[-1]]}, "positive definite"),
        ({"prior_draws": 5}, "Flat"),
        ({"initvals": {"a": 0}}, "initvals"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pm.Model():
        pm.Bernoulli("y", logit_p=pm.Flat("a"), observed=[0, 1])
        with pytest.raises((TypeError, ValueError), match=message):
            metropolis(**options)
