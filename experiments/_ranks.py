"""The histogram of estimated ranks, against the true rank and what the samples can show of it."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments._tuning import TUNINGS
from ltgl_torch.data import SyntheticData

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9")


def describe_truth(data: SyntheticData) -> dict[str, float]:
    """Return the true edges and rank, and the factors that stand out of the noise; means over time.

    Whitened by the true Θ, the covariance has eigenvalues 1 / (1 - m), where m are those of Θ⁻¹L.
    A sample covariance of N rows shows such a direction only if m / (1 - m) > √(d / N). Taking all
    times' rows for N, and Θ as known, makes this a generous count.
    """
    n_times, n_samples, size = data.X.shape
    whiten = np.linalg.inv(np.linalg.cholesky(data.precision))
    shares = np.linalg.eigvalsh(whiten @ data.latent @ whiten.swapaxes(1, 2))
    is_visible = shares / (1 - shares) > np.sqrt(size / (n_times * n_samples))
    return {
        "true_edges": np.count_nonzero(np.triu(data.precision, 1)) / n_times,
        "true_rank": float(np.linalg.matrix_rank(data.latent, hermitian=True).mean()),
        "visible_rank": float(is_visible.sum(axis=1).mean()),
    }


def draw_ranks(rows: pd.DataFrame) -> Figure:
    """Plot the ranks of all times and seeds, with a panel for each tuning and perturbation."""
    tunings, perturbations = rows["tuning"].unique(), rows["perturbation"].unique()
    colours = dict(zip(rows["method"].unique(), _COLOURS, strict=False))
    figure = Figure(figsize=(11, 0.7 + 2.1 * len(tunings)), layout="constrained")
    grid = figure.subplots(len(tunings), len(perturbations), squeeze=False, sharex="col")
    for perturbation, column in zip(perturbations, grid.T, strict=True):
        own = rows[rows["perturbation"] == perturbation]
        highest = max(own["ranks"].explode().max(), own["true_rank"].max())
        for tuning, ax in zip(tunings, column, strict=True):
            ranks = own[own["tuning"] == tuning].groupby("method", sort=False)["ranks"].sum()
            ax.hist(
                ranks.tolist(),
                np.arange(-0.5, highest + 1),
                density=True,
                rwidth=0.9,
                color=[colours[method] for method in ranks.index],
                label=ranks.index.tolist(),
            )
            ax.axvline(own["true_rank"].mean(), color="k", linestyle="--", label="True rank")
            ax.axvline(
                own["visible_rank"].mean(), color="k", linestyle=":", label="Above the noise"
            )
            ax.set_title(f"{perturbation}, {TUNINGS[tuning]}", loc="left", fontsize="medium")
            ax.set_ylabel("Share of times")
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
            ax.spines[["top", "right"]].set_visible(False)
        column[-1].set_xlabel("Rank of L")
    keys: dict[str, Artist] = {}
    for ax in grid.flat:
        handles, labels = ax.get_legend_handles_labels()
        keys.update(zip(labels, handles, strict=True))
    figure.legend(
        list(keys.values()), list(keys), loc="outside upper center", ncols=len(keys), frameon=False
    )
    return figure
