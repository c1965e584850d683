"""Posterior draws of the Pólya-Gamma variables, which the sampler itself discards."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_polyagamma.baselines.approximation import LaplaceFit
from pymc_polyagamma.core.variates.distribution import random_polyagamma
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.prediction.logits import Observed, labels_of, observed_variable, posterior_of
from pymc_polyagamma.reading.given_model import pymc_model
from pymc_polyagamma.running.replay import Replay, by_chain, draws_of


def sample_omega(
    posterior: Any,
    *,
    var_name: str | None = None,
    random_seed: int | np.random.Generator | None = None,
    model: Any = None,
) -> xr.DataArray:
    """Draw ω ~ PG(h, ψ) for each observation, once for each draw of the posterior.

    Given the model's variables ω has exactly this distribution, so it can be drawn afterwards.

    Parameters
    ----------
    posterior : ArviZ data or LaplaceFit
        From any sampler, or from `laplace`.
    var_name : str, optional
        The observed variable, if the model has several.
    random_seed : int or numpy.random.Generator, optional
    model : pymc.Model, optional
        Taken from the ``with`` block if omitted.

    Returns
    -------
    xarray.DataArray
        By chain, draw and the observed variable's dims. A softmax has an ω for each class, against
        all the others. Missing outcomes have none.
    """
    dataset = posterior_of(posterior.idata if isinstance(posterior, LaplaceFit) else posterior)
    model = pymc_model(model)
    rv, replay = observed_variable(model, var_name), Replay(model, draws_of(dataset, model))
    likelihood = Observed(replay, rv, with_missing=False)
    outcome = likelihood.outcome
    if outcome is None:
        raise NotConjugateError(
            f"The {likelihood.kind} likelihood {likelihood.name!r} has no Pólya-Gamma variables. "
            "Only plain logit, softmax and negative binomial likelihoods have them."
        )
    h, psi = outcome.givens[len(outcome.predictors)], outcome.logits
    shapes, tilts = replay.at_draws(h[..., None] if likelihood.has_classes else h, psi)
    rows = likelihood.row_shape + tilts.shape[-1:] * likelihood.has_classes
    if likelihood.has_classes:
        others = [logsumexp(np.delete(tilts, k, axis=-1), axis=-1) for k in range(rows[-1])]
        tilts = tilts - np.stack(others, axis=-1)

    omega = random_polyagamma(_spread(shapes, rows), _spread(tilts, rows), random_state=random_seed)
    labels = labels_of(model, rv.name, rows, has_classes=likelihood.has_classes)
    return by_chain(np.asarray(omega), dataset, labels).rename("omega")


def _spread(draws: np.ndarray, rows: tuple[int, ...]) -> np.ndarray:
    """Broadcast each draw to the rows."""
    padded = np.expand_dims(draws, tuple(range(1, len(rows) + 2 - draws.ndim)))
    return np.broadcast_to(padded, (len(draws), *rows))
