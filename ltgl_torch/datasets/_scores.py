"""Scores of an estimate against a known truth."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..inputs._foreign import to_numpy


def structure_scores(
    true_precision: ArrayLike,
    precision: ArrayLike,
    true_latent: ArrayLike | None = None,
    latent: ArrayLike | None = None,
) -> dict[str, float]:
    """Compare estimated networks with the true ones by the paper's scores.

    An edge is an entry that is not exactly zero. Counts are pooled over all times.

    Parameters
    ----------
    true_precision, precision : array of shape (T, d, d) or (d, d)
        The true Θ and the estimate Θ̃.
    true_latent, latent : array of the same shape, optional
        The true L and the estimate L̃.

    Returns
    -------
    dict
        ``f1``
            2 TP / (2 TP + FP + FN) over the entries off the diagonal; 1 if both graphs are empty.
        ``f1_with_diagonal``
            The same over all d² entries. The diagonal is never wrong, so this is the higher.
        ``accuracy``
            The share of the entries off the diagonal that are rightly zero or non-zero.
        ``mean_rank_error``
            Σ_t |rank L_t − rank L̃_t| / T; NaN unless both are given.
        ``mse``
            2 Σ_t ‖Θ_t − Θ̃_t‖_F / (T d (d − 1)), each norm over the strict upper triangle.
            The name is the paper's: the norm is not squared.
    """
    truth = _stack("true_precision", true_precision)
    estimate = _stack("precision", precision, truth.shape)
    rows, columns = np.triu_indices(truth.shape[-1], 1)
    off_diagonal = ~np.eye(truth.shape[-1], dtype=bool)
    true_edges, edges = truth != 0, estimate != 0

    rank_error = np.nan
    if true_latent is not None and latent is not None:
        true_rank = _ranks(_stack("true_latent", true_latent, truth.shape))
        rank_error = np.abs(true_rank - _ranks(_stack("latent", latent, truth.shape))).mean()

    distances = np.linalg.norm((truth - estimate)[:, rows, columns], axis=1)
    return {
        "f1": _f1(true_edges[:, off_diagonal], edges[:, off_diagonal]),
        "f1_with_diagonal": _f1(true_edges, edges),
        "accuracy": float((true_edges == edges)[:, off_diagonal].mean()),
        "mean_rank_error": float(rank_error),
        "mse": float(distances.mean() / len(rows)),
    }


def _f1(truth: np.ndarray, found: np.ndarray) -> float:
    total = truth.sum() + found.sum()
    return float(2 * (truth & found).sum() / total) if total else 1.0


def _ranks(stack: np.ndarray) -> np.ndarray:
    # A float32 fit keeps its round-off when it is widened, so allow for that much in any dtype.
    eigenvalues = np.abs(np.linalg.eigvalsh(stack))
    noise = 8 * np.finfo(np.float32).eps * eigenvalues.max(axis=1, keepdims=True)
    return (eigenvalues > noise).sum(axis=1)


def _stack(name: str, matrices: ArrayLike, shape: tuple[int, ...] | None = None) -> np.ndarray:
    stack = np.asarray(to_numpy(matrices), dtype=np.float64)
    stack = stack[None] if stack.ndim == 2 else stack
    if stack.ndim != 3 or not len(stack) or not 2 <= stack.shape[1] == stack.shape[2]:
        raise ValueError(f"{name} must have shape (T, d, d) with d ≥ 2, not {stack.shape}.")
    if shape is not None and stack.shape != shape:
        raise ValueError(f"{name} has shape {stack.shape}, but true_precision has {shape}.")
    if not np.isfinite(stack).all():
        raise ValueError(f"{name} holds NaN or infinite entries.")
    return stack
