"""How well does a search with adaptive=True and criterion="ebic" recover a known graph?

    python -m experiments.structure_recovery --p2 p2.npz --p1 p1.npz --seeds 0 1 2

The search sees only the samples; the truth scores its final answer. EBIC needs no held-out rows,
so no splits are fitted.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from experiments._tuning import methods, score
from experiments.table1 import GENERATORS, given_file
from ltgl_torch import BayesianSearch, compare

QUICK_SIZES = (12, 4, 300, 1)


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Run a search on each data set, and write ``scores.csv``."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--p2", type=Path, help=".npz of X, theta and L, fitted with laplacian")
    parser.add_argument("--p1", type=Path, help="the same, fitted with l1")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[0, 1, 2], help="of data and search"
    )
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--quick", action="store_true", help="a tiny run that checks the script")
    parser.add_argument("--out", type=Path, default=Path("runs/structure_recovery"))
    args = parser.parse_args(argv)
    if args.quick:
        args.seeds, args.trials = args.seeds[:1], 12
    sizes = QUICK_SIZES if args.quick else ()
    datasets = {name: partial(make, *sizes) for name, make in GENERATORS.items()}
    files = {f"{x} file": given_file(path) for x in GENERATORS if (path := getattr(args, x))}
    searches = {
        name: BayesianSearch(methods(name[:2])["adaptive LTGL"], None, args.trials, 0, "ebic")
        for name in datasets | files
    }
    found = compare(
        {"EBIC": searches}, datasets | files, args.seeds, scoring=score, log_dir=args.out
    )
    found.table.to_csv(args.out / "scores.csv", index=False)
    print(found.to_markdown(["f1", "mean_rank_error", "edges", "seconds"]))
    return found.table


if __name__ == "__main__":
    main()
