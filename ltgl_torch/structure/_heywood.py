"""Heywood cases, in which a factor of the pooled fit is all but one observed variable: a hub."""

import math

import numpy as np

from .. import _constants as constants
from .._runtime._devices import to_host
from ._algebra import dual_loadings, latent_of
from ._likelihood import Maximum
from ._sample import Sample


def is_proper(best: Maximum, pooled: Sample) -> bool:
    """Tell whether the fit is free of Heywood cases."""
    shared = to_host(best.point.loadings[0].square().sum(1))
    own = to_host(best.point.inverses[0].diagonal())
    # Nothing but its own trait can explain all that a discrete variable keeps of that trait.
    is_own = shared > pooled.reliability * (shared + own)
    return _leverages(best).max() <= constants.MAX_LEVERAGE and not is_own.any()


def with_hubs(best: Maximum, pooled: Sample, is_allowed: np.ndarray) -> np.ndarray:
    """Return a Θ with edges in place of each factor that is all but one variable."""
    theta, loadings = best.point.theta[0], best.point.loadings[0]
    observed = to_host(theta - latent_of(theta, loadings))
    z_squared = pooled.counts[0] * observed**2 / np.outer(*[observed.diagonal()] * 2)
    is_hub = _leverages(best) > constants.MAX_LEVERAGE
    # Noise stays below the universal threshold, twice the log of the number of entries.
    is_edge = (z_squared > 2 * math.log(observed.size)) & is_allowed
    is_edge = (is_edge | np.eye(pooled.size, dtype=bool)) & (is_hub | is_hub[:, None])
    return np.where(is_edge, observed, to_host(theta))


def _leverages(best: Maximum) -> np.ndarray:
    theta, loadings = best.point.theta[0], best.point.loadings[0]
    return to_host((dual_loadings(theta, loadings)[1] * loadings).sum(1))
