"""Do AutoLTGL's edges between stocks follow their sectors, and does it predict the next window?

PRICES has a row for each day and a column for each ticker; SECTORS has the columns ticker and
sector. The stocks with a sector are dealt into --hands sets, and each set is fitted on its own.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal
from sklearn.covariance import GraphicalLassoCV, LedoitWolf

from experiments._config import write_table
from ltgl_torch import AutoLTGL
from ltgl_torch.data import read_samples


def windows(prices: Path, sectors: Path, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the whole windows of log returns as (T, n, d), and each stock's sector."""
    labels = pd.read_csv(sectors).dropna(subset="sector").set_index("ticker").sector
    returns = read_samples(prices, window="all", transform="log-return").X
    returns = returns[[name for name in returns if name in labels.index]]
    rows = returns.to_numpy()[: len(returns) // length * length]
    return rows.reshape(-1, length, rows.shape[1]), labels[returns.columns].to_numpy()


def describe(X: np.ndarray, sectors: np.ndarray) -> dict[str, object]:
    """Fit one set of stocks, and count its edges."""
    model = AutoLTGL().fit(X)
    edges, same = np.triu(model.precision_, 1) != 0, sectors[:, None] == sectors
    counts, confident = edges.sum((1, 2)), edges & (model.edge_probability_ >= 0.9)
    return {
        "stocks": len(sectors),
        "within a sector": (edges & same).sum() / max(edges.sum(), 1),
        "confident edges": confident.sum() / len(X),
        "of the confident ones": (confident & same).sum() / max(confident.sum(), 1),
        "by chance": same[np.triu_indices(len(same), 1)].mean(),
        "fewest edges": counts.min(),
        "most edges": counts.max(),
        "rank": f"{model.rank_.min()} to {model.rank_.max()}",
    }


def _standardised(estimator: LedoitWolf | GraphicalLassoCV, rows: np.ndarray) -> np.ndarray:
    spreads = rows.std(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimator.fit(rows / spreads).covariance_ * np.outer(spreads, spreads)


def forecast(X: np.ndarray) -> pd.DataFrame:
    """Score each window under what each method made of those before it. All share one mean."""
    rows = []
    for last in range(1, len(X)):
        past = X[:last].reshape(-1, X.shape[2])
        covariances = {"AutoLTGL, at its last time": AutoLTGL().fit(X[:last]).covariance_[-1]}
        for kind in (LedoitWolf, GraphicalLassoCV):
            for span, data in (("the last window", X[last - 1]), ("all windows", past)):
                covariances[f"{kind.__name__} on {span}"] = _standardised(kind(), data)
        rows.append(
            {
                name: multivariate_normal(past.mean(0), covariance).logpdf(X[last]).mean()
                for name, covariance in covariances.items()
            }
        )
    table = pd.DataFrame(rows)
    wins = table.idxmax(axis=1).value_counts().reindex(table.columns, fill_value=0)
    columns = {"mean log-likelihood": table.mean(), "median": table.median(), "windows won": wins}
    return pd.DataFrame(columns).rename_axis("method").reset_index()


def main(argv: Sequence[str] | None = None) -> None:
    """Write sectors.md for every set, and forecast.md for the first."""
    parser = argparse.ArgumentParser(prog="python -m experiments.sectors", description=__doc__)
    parser.add_argument("prices", type=Path)
    parser.add_argument("sectors", type=Path)
    parser.add_argument("--window", type=int, default=63, help="in days")
    parser.add_argument("--hands", type=int, default=5, help="each has every so-manyth stock")
    parser.add_argument("--out", type=Path, default=Path("runs/sectors"))
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    X, sectors = windows(args.prices, args.sectors, args.window)
    hands = [slice(first, None, args.hands) for first in range(args.hands)]
    table = pd.DataFrame(
        {"from stock": hand.start, **describe(X[..., hand], sectors[hand])} for hand in hands
    )
    print(write_table(table, args.out / "sectors", ".2f"), flush=True)
    print(write_table(forecast(X[..., hands[0]]), args.out / "forecast", ".1f"))


if __name__ == "__main__":
    main()
