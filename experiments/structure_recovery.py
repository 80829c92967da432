"""How well does a search with adaptive=True and criterion="ebic" recover a known graph?

    python -m experiments.structure_recovery --p2 p2.npz --p1 p1.npz --seeds 0 1 2

The search sees only the samples; the truth scores its final answer. EBIC needs no held-out rows,
so no splits are fitted.
"""

import argparse
import time
import warnings
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ltgl_torch import BayesianSearch, LatentTimeGraphicalLasso
from ltgl_torch.data import make_p1, make_p2, structure_scores

MODELS = {"p2": (make_p2, "laplacian"), "p1": (make_p1, "l1")}
QUICK_SIZES = (12, 4, 300, 1)


def cases(args: argparse.Namespace) -> Iterator[tuple[str, str, Any, Any, Any]]:
    """Yield a name, Ψ, the samples, and the true Θ and L."""
    for model, (_, psi) in MODELS.items():
        if path := getattr(args, model):
            with np.load(path) as stored:
                yield path.stem, psi, stored["X"], stored["theta"], stored["L"]
    for seed in args.seeds:
        for model, (make, psi) in MODELS.items():
            data = make(*(QUICK_SIZES if args.quick else ()), random_state=seed)
            yield f"make_{model}, seed {seed}", psi, data.X, data.precision, data.latent


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Run a search on each data set, and write ``scores.csv``."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--p2", type=Path, help=".npz of X, theta and L, fitted with laplacian")
    parser.add_argument("--p1", type=Path, help="the same, fitted with l1")
    parser.add_argument("--seeds", type=int, nargs="*", default=[0, 1, 2], help="of the generators")
    parser.add_argument("--search-seeds", type=int, nargs="+", default=[0], help="of the search")
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--quick", action="store_true", help="a tiny run that checks the script")
    parser.add_argument("--out", type=Path, default=Path("runs/structure_recovery"))
    args = parser.parse_args(argv)
    if args.quick:
        args.seeds, args.trials = args.seeds[:1], 12
    args.out.mkdir(parents=True, exist_ok=True)

    records = []
    for (name, psi, X, precision, latent), seed in product(cases(args), args.search_seeds):
        began = time.process_time()
        model = LatentTimeGraphicalLasso(psi=psi, adaptive=True)
        search = BayesianSearch(
            model, n_trials=args.trials, cv=0, criterion="ebic", random_state=seed
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The best")
            best = search.fit(X).best_estimator_
        records.append(
            {"data": name, "search_seed": seed}
            | structure_scores(precision, best.precision_, latent, best.latent_)
            | search.best_params_
            | {"rank": best.rank_.mean(), "cpu_seconds": time.process_time() - began}
        )
        print(f"{name}: F1 {records[-1]['f1']:.3f}", flush=True)
        pd.DataFrame(records).to_csv(args.out / "scores.csv", index=False)
    table = pd.DataFrame(records)
    print(table.to_string(index=False, float_format="{:.4g}".format))
    return table


if __name__ == "__main__":
    main()
