"""Three simple estimators of one network. Each returns its edges, and a ranking of all pairs."""

import math
import warnings

import numpy as np
from scipy.stats import false_discovery_control, median_abs_deviation, norm
from sklearn.covariance import GraphicalLassoCV, LedoitWolf, graphical_lasso

Estimate = tuple[np.ndarray, np.ndarray]  # both over the upper triangle


def _partial(precision: np.ndarray) -> np.ndarray:
    roots = np.sqrt(precision.diagonal())
    return -(precision / np.outer(roots, roots))[np.triu_indices(len(roots), 1)]


def cross_validated(X: np.ndarray) -> Estimate:
    """scikit-learn's graphical lasso, tuned by held-out likelihood."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sizes = np.abs(_partial(GraphicalLassoCV().fit(X).precision_))
    return sizes > 0, sizes


def by_ebic(X: np.ndarray) -> Estimate:
    """The graphical lasso with the least extended BIC, at γ = 0.5 (Foygel and Drton, 2010)."""
    (rows, size), S = X.shape, np.corrcoef(X.T)
    least, best = math.inf, np.zeros(size * (size - 1) // 2)
    for alpha in np.abs(S - np.eye(size)).max() * np.geomspace(1, 0.01, 30):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                precision = graphical_lasso(S, alpha)[1]
        except FloatingPointError:
            break
        sizes = np.abs(_partial(precision))
        cost = np.count_nonzero(sizes) * (math.log(rows) + 2 * math.log(size))
        ebic = rows * (np.sum(S * precision) - np.linalg.slogdet(precision)[1]) + cost
        if ebic < least:
            least, best = ebic, sizes
        elif ebic > least + 20 * size:
            break
    return best > 0, best


def ledoit_wolf(X: np.ndarray) -> Estimate:
    """Shrunk partial correlations at a 5% false discovery rate; from d = 40, an empirical null."""
    (rows, size), z = X.shape, np.arctanh(_partial(LedoitWolf().fit(X).precision_))
    error = median_abs_deviation(z, scale="normal") if size >= 40 else (rows - size - 1) ** -0.5
    return false_discovery_control(2 * norm.sf(np.abs(z) / error)) <= 0.05, np.abs(z)


PEERS = {"GraphicalLassoCV": cross_validated, "EBIC": by_ebic, "Ledoit–Wolf": ledoit_wolf}
