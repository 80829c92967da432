"""The benchmark's problems. Weights give a sparse graph, and an L of low rank that is not faint."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ltgl_torch import GraphicalLasso, LatentTimeGraphicalLasso
from ltgl_torch.data import make_p1, make_p2, read_samples

LTGL = LatentTimeGraphicalLasso


@dataclass(frozen=True)
class Case:
    """A model, its samples as one (n_t, d) array per time, and the peer to race."""

    name: str
    model: Any
    X: Any
    peer: str = "regain"
    is_synthetic: bool = True

    @property
    def covariances(self) -> np.ndarray:
        return np.stack([np.atleast_2d(np.cov(block.T, bias=True)) for block in self.X])


def standardized(blocks: Any) -> Any:
    """Divide by the pooled standard deviations, so that peers get the same problem."""
    scale = np.concatenate([block - block.mean(0) for block in blocks]).std(0)
    return blocks / scale if isinstance(blocks, np.ndarray) else [block / scale for block in blocks]


def generated(make: Any, size: int, length: int) -> np.ndarray:
    """Return 100 standardised samples a time, under five hidden factors (fewer if d is small)."""
    return standardized(make(size, length, 100, min(5, size // 5), random_state=0).X)


def wide_rows(size: int, length: int) -> np.ndarray:
    """Return a chain under five factors, which is quick to draw for thousands of variables."""
    X = np.random.default_rng(0).normal(size=(length, 100, size))
    X[..., 1:] += 0.4 * X[..., :-1]
    X += 0.3 * X[..., :5] @ np.random.default_rng(1).normal(size=(5, size))
    return standardized(X)


def smooth_model(size: int) -> Any:
    """Return the laplacian model, with weights that follow the noise as d grows."""
    return LTGL(0.1 * np.sqrt(np.log(size)), 0.23 * np.sqrt(size) * (1 + size / 1600), 1.0, 1.0)


def synthetic_cases() -> Iterator[Case]:
    """Yield the cases on generated data."""
    wide, long = generated(make_p2, 100, 10), generated(make_p1, 50, 100)
    yield Case("d=100, T=10, laplacian", LTGL(0.22, 2.3, 1.0, 1.0), wide)
    yield Case("d=50, T=100, l1", LTGL(0.12, 0.85, 0.1, 0.05, "l1", "l1"), long)
    large = generated(make_p1, 200, 20)
    yield Case("d=200, T=20, l1 + laplacian", LTGL(0.14, 3.4, 0.1, 1.0, "l1"), large)
    small = generated(make_p1, 50, 20)
    for penalty, tau, weight in (("l2", 0.76, 0.6), ("linf", 0.8, 2.0), ("node", 0.77, 1.2)):
        yield Case(
            f"d=50, T=20, {penalty}", LTGL(0.15, tau, weight, weight, penalty, penalty), small
        )
    yield Case("d=100, T=10, fused", LTGL(0.12, 2.3, 0.1, 0.0, "l1_offdiag"), wide, "gglasso")
    yield Case("d=50, T=100, fused", LTGL(0.1, 1.4, 0.1, 0.0, "l1_offdiag"), long, "gglasso")
    yield Case("d=200, graphical lasso", GraphicalLasso(0.25), large[:1], "sklearn")


def quick_cases() -> Iterator[Case]:
    """Yield one tiny case for each peer."""
    X = generated(make_p1, 8, 4)
    yield Case("d=8, T=4, laplacian", LTGL(0.1, 0.3, 0.5, 0.5), X)
    yield Case("d=8, T=4, fused", LTGL(0.1, 0.3, 0.1, 0.0, "l1_offdiag"), X, "gglasso")
    yield Case("d=8, graphical lasso", GraphicalLasso(0.1), X[:1], "sklearn")


def blocks_of(samples: Any) -> list[np.ndarray]:
    return [block.to_numpy() for _, block in samples.X.groupby(samples.y.to_numpy())]


def real_cases(folder: Path) -> Iterator[Case]:
    """Yield the stock and T-cell cases, raw and standardised."""
    prices = folder / "stocks" / "sp500_close_2006_2009_complete.csv"
    sectors = pd.read_csv(folder / "stocks" / "sectors.csv")
    technology = set(sectors.ticker[sectors.sector == "Information Technology"])
    tickers = [name for name in pd.read_csv(prices, nrows=0) if name in technology]
    options: dict[str, Any] = {"window": "month", "transform": "log-return", "start": "2007-01-01"}
    stocks = blocks_of(read_samples(prices, columns=tickers, **options))
    genes = blocks_of(read_samples(folder / "tcell" / "tcell.csv", time="time_h"))
    for name, model, X in (
        ("63 stocks, raw", LTGL(1e-4, 1.5e-3, 1e-4, 5e-4, "l1", "l2"), stocks),
        ("63 stocks, standardised", LTGL(0.15, 2.0, 2.0, 2.0, "l2", "l2"), standardized(stocks)),
        ("T-cell, raw", LTGL(0.01, 0.1, 0.003, 0.05, "laplacian", "l2"), genes),
        ("T-cell, standardised", LTGL(0.15, 2.0, 0.5, 1.0, "laplacian", "l2"), standardized(genes)),
    ):
        yield Case(name, model, X, is_synthetic=False)
