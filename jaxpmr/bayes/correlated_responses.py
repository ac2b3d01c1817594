"""Normal responses that share their noise: sample mixtures of them that do not, and mix the draws back.

The same rows and columns matter for the mixtures as for the responses. The prior is then on the
mixtures' coefficients, as in Brown, Vannucci and Fearn (1998).
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpmr.bayes.results import Posterior
from jaxpmr.bayes.until_precise import Sampled
from jaxpmr.families import multi_gaussian
from jaxpmr.preprocessing.data import Data

_MOST_ENTRIES = 2**25  # of the draws' factors, which grow with the square of the responses
_FLOOR = 1e-4  # of an eigenvalue of the correlations; a response may be the sum of others


def mixing_for(sampled: Sampled, data: Data) -> np.ndarray | None:
    """The matrix that mixes responses with independent noise into the observed ones.

    It is ``None`` if none is needed, or none would serve.
    """
    (family, y), draws = (data.likelihood.family, data.likelihood.y), sampled.posterior.draws
    entries = family.n_outputs * sum(
        leaf.size for leaf in jax.tree.leaves((draws.factors, draws.shapes))
    )
    suits = family.nll is multi_gaussian().nll and family.learn and not np.isnan(y).any()
    if not suits or sampled.verdict.trust.excess == 1 or entries > _MOST_ENTRIES:
        return None
    errors = sampled.fitted.residuals * np.asarray(sampled.fitted.family.params["scale"]) ** 2
    weights = data.likelihood.weights * sampled.verdict.trust.shares
    covariance = errors.T * weights @ errors
    spreads = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / spreads / spreads[:, None])
    root = vectors * np.sqrt(values.clip(_FLOOR)) @ vectors.T
    return spreads[:, None] * root / spreads


def unmixed(data: Data, mixing: np.ndarray) -> Data:
    """The data with y and the offset unmixed, so that the responses' noise is independent."""
    likelihood, inverse = data.likelihood, np.linalg.inv(mixing)
    changed: Any = {"y": likelihood.y @ inverse.T, "offset": inverse @ likelihood.offset}
    return data._replace(likelihood=replace(likelihood, **changed))


def mixed(posterior: Posterior, mixing: np.ndarray) -> Posterior:
    """The posterior for the responses as they were given. Each gets the components of all mixtures."""
    draws, count = posterior.draws, len(mixing)

    def side_by_side(factor: np.ndarray) -> np.ndarray:
        joint = np.moveaxis(factor, 2, 3).reshape(*factor.shape[:2], 1, factor.shape[3], -1)
        return joint.repeat(count, 2)

    (first, *others), shapes = jax.tree.map(side_by_side, (draws.factors, draws.shapes))
    log_scales = 0.5 * np.log(np.exp(2 * draws.parameters) @ mixing.T**2)
    draws = draws._replace(
        factors=(first * mixing.repeat(first.shape[-1] // count, 1)[:, None], *others),
        shapes=shapes,
        center_eta=draws.center_eta @ mixing.T,
        covariate_coef=mixing @ draws.covariate_coef,
        parameters=log_scales,
        spreads=np.sqrt(draws.spreads**2 @ mixing.T**2),
    )
    family = posterior.family.with_params(scale=np.exp(log_scales.mean((0, 1))))
    return replace(posterior, draws=draws, family=family)
