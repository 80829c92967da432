"""Other ways to label regimes. Each is told their number, and takes a list of recordings."""

import contextlib
import io
import logging
from collections.abc import Callable, Iterator

import numpy as np
from sklearn.cluster import KMeans

Peer = Callable[[list[np.ndarray], int, int], Iterator[np.ndarray]]


def _standardised(recordings: list[np.ndarray]) -> np.ndarray:
    X = np.vstack(recordings)
    return (X - X.mean(0)) / X.std(0)


def gaussian_hmm(recordings: list[np.ndarray], count: int, starts: int) -> Iterator[np.ndarray]:
    """Yield the likeliest of several starts: by default, and from sticky transitions."""
    from hmmlearn.hmm import GaussianHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    X, lengths = _standardised(recordings), [*map(len, recordings)]
    for is_sticky in (False, True):
        fits = []
        for seed in range(starts):
            model = GaussianHMM(count, "full", n_iter=50, tol=0.5, random_state=seed)
            if is_sticky:
                model.init_params, model.transmat_ = "smc", 0.98 * np.eye(count) + 0.02 / count
            with contextlib.suppress(ValueError):  # A start may end at a singular covariance.
                fits.append((model.fit(X, lengths).score(X, lengths), model.predict(X, lengths)))
        yield max(fits, key=lambda fit: fit[0], default=(0, np.zeros(len(X), int)))[1]


def ticc(recordings: list[np.ndarray], count: int, starts: int) -> Iterator[np.ndarray]:
    """Yield the likeliest of several starts, for three costs of a switch."""
    from fast_ticc import ticc_labels

    X = _standardised(recordings)
    for cost in (5.0, 20.0, 100.0):
        fits = []
        for seed in range(starts):
            np.random.seed(seed)  # noqa: NPY002  It has no other seed.
            with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(RuntimeError):
                found = ticc_labels(X, 1, count, label_switching_cost=cost, iteration_limit=20)
                fits.append((-found.label_assignment_cost, np.array(found.point_labels)))
        yield max(fits, key=lambda fit: fit[0], default=(0, np.zeros(len(X), int)))[1]


def window_kmeans(recordings: list[np.ndarray], count: int, starts: int) -> Iterator[np.ndarray]:
    """Cluster sliding windows of three widths: by correlations, and with the means and scales."""
    X, upper = _standardised(recordings), np.triu_indices(recordings[0].shape[1], 1)
    for width in (20, 40, 80):
        windows = np.lib.stride_tricks.sliding_window_view(X, width, 0)[:: width // 4]
        means, spreads = windows.mean(2), windows.std(2) + 1e-3
        z = (windows - means[..., None]) / spreads[..., None]
        correlations = (z @ z.swapaxes(1, 2))[:, *upper] / width
        nearest = np.rint((np.arange(len(X)) - width / 2) / (width // 4)).clip(0, len(z) - 1)
        for features in (correlations, np.hstack([correlations, means, np.log(spreads)])):
            labels = KMeans(count, n_init=2 * starts, random_state=0).fit_predict(features)
            yield labels[nearest.astype(int)]


PEERS: dict[str, Peer] = {"hmmlearn": gaussian_hmm, "TICC": ticc, "k-means": window_kmeans}
