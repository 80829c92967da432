"""How much does each statistical constant of AutoLTGL matter?

Each is halved and doubled in turn, or set to the config's two values where that makes no sense. The
cases span sizes, graphs, dynamics and margins. The table has the changes in the mean edge F1, in
the share of series with the right rank, and in the false edges of series that have none.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from experiments import courses, null_series
from experiments._config import Config, make_parser, read_config, write_table
from ltgl_torch import AutoLTGL, _constants
from ltgl_torch.data import make_scene, structure_scores

NAMES = [name for name in vars(_constants) if name.isupper()]


def cases(config: Config, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray | None, int]]:
    """Yield rows, the true Θ if it has edges, and the true rank."""
    for case in config["scenes"]:
        data = make_scene(**{k: x for k, x in case.items() if k != "skewed"}, random_state=seed)
        X = np.exp(data.X / data.X.std((0, 1))) if case.get("skewed") else data.X
        yield X, data.precision, case["n_latent"]
    for course in config["courses"]:
        drawn = courses.make_course(course, seed)
        yield drawn.X, drawn.precision * (np.abs(drawn.precision) > 0.02), 1
    for kind in config["null_series"]:
        rows = null_series.KINDS[kind](np.random.default_rng(seed), (600, 12))
        yield rows.reshape(6, 100, 12), None, 0


def figures(config: Config, name: str, value: float) -> pd.Series:
    records = []
    with mock.patch.object(_constants, name, value), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for seed in range(config["first_seed"], config["first_seed"] + config["series"]):
            for X, theta, rank in cases(config, seed):
                model = AutoLTGL().fit(X)
                record: dict[str, Any] = {"rank right": (model.rank_ == rank).mean()}
                if theta is None:
                    record["false edges"] = len(model.edges()) / len(X)
                else:
                    record["F1"] = structure_scores(theta, model.precision_)["f1"]
                records.append(record)
    return pd.DataFrame(records).mean()


def main(argv: Sequence[str] | None = None) -> None:
    """Write one table, whose first row holds the figures at the usual values."""
    parser = make_parser("sensitivity", __doc__)
    parser.add_argument("--names", nargs="+", choices=NAMES, default=NAMES, metavar="NAME")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    args = parser.parse_args(argv)
    config = read_config(parser, args, free={"values"})
    usual = {name: getattr(_constants, name) for name in args.names}
    tried = [
        (k, x) for k, own in usual.items() for x in config["values"].get(k, (own / 2, own * 2))
    ]
    jobs = [next(iter(usual.items())), *tried]
    base, *found = Parallel(args.jobs)(delayed(figures)(config, *job) for job in jobs)
    rows = [
        {"constant": k, "value": x, **(own - base)}
        for (k, x), own in zip(tried, found, strict=True)
    ]
    table = pd.DataFrame([{"constant": "usual figures", "value": None, **base}, *rows])
    print(write_table(table, args.out / "sensitivity", ".3g"))


if __name__ == "__main__":
    main()
