"""Does AutoLTGL follow a network that drifts, cycles or returns, and does the test see that?

Three random networks on 20 variables have 24 edges each, log-uniform from 0.15 to 0.35, beside one
constant factor. There are 24 times of 50 rows. "morph" is a straight line from the first network to
the second, "cycle" goes between those and back twice, and "states" visits the three in turn, each
for two times. KL is the divergence of the fit from the truth, per row. F1 counts true entries above
0.02. "paper" shows which dynamics is chosen on the paper's two generators.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from experiments._config import make_parser, means_of, read_config, write_table
from experiments._switching import sparse_network
from ltgl_torch import AutoLTGL, compare, detect_changes
from ltgl_torch.data import SyntheticData, make_p1, make_p2, structure_scores

DYNAMICS = "constant", "steps", "drift", "states"
SIZE, LENGTH, ROWS = 20, 24, 50
_TIMES = np.arange(LENGTH)
_ALONG = {"morph": _TIMES / (LENGTH - 1), "cycle": (1 - np.cos(4 * np.pi * _TIMES / LENGTH)) / 2}
# Each time's share of the three networks.
COURSES = {name: np.c_[1 - x, x, 0 * x] for name, x in _ALONG.items()}
COURSES["states"] = np.eye(3)[_TIMES // 2 % 3]


def make_course(course: str, random_state: int) -> SyntheticData:
    rng = np.random.default_rng(random_state)
    theta = np.tensordot(COURSES[course], [sparse_network(rng, SIZE) for _ in range(3)], 1)
    loadings = rng.normal(0, 0.6, (SIZE, 1))
    covariance = np.linalg.inv(theta) + loadings @ loadings.T
    X = rng.normal(size=(LENGTH, ROWS, SIZE)) @ np.linalg.cholesky(covariance).swapaxes(1, 2)
    return SyntheticData(X, theta, theta - np.linalg.inv(covariance))


def further_scores(model: AutoLTGL, data: SyntheticData) -> dict[str, Any]:
    clear = data.precision * (np.abs(data.precision) > 0.02)
    scores = {"F1": structure_scores(clear, model.precision_)["f1"]}
    scores |= {kind: model.dynamics_ == kind for kind in DYNAMICS}
    if model.dynamics != "auto":
        return scores
    table = detect_changes(model, data.X)
    return scores | {
        "global test": table.attrs["p_value"] <= 0.05,
        "factors blamed": "latent" in set(table["kind"]),
    }


PARTS: dict[str, Any] = {
    "courses": {name: partial(make_course, name) for name in COURSES},
    "paper": {"p1": make_p1, "p2": make_p2},
}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the parts, and write a table for each."""
    parser = make_parser("courses", __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    args = parser.parse_args(argv)
    config = read_config(parser, args)
    for part in args.parts:
        seeds = range(config["first_seed"], config["first_seed"] + config["series"][part])
        models = {"auto": AutoLTGL()} | (
            {"steps": AutoLTGL(dynamics="steps")} if part == "courses" else {}
        )
        rows = compare(models, PARTS[part], seeds, scoring=further_scores, n_jobs=args.jobs).table
        both, own = (
            {"kl_divergence": "KL", "F1": "F1"},
            [*DYNAMICS, "global test", "factors blamed"],
        )
        table = means_of(rows[rows["model"] == "auto"], both | {name: name for name in own})
        if "steps" in models:
            table = table.join(
                means_of(rows[rows["model"] == "steps"], both).add_prefix("steps only: ")
            )
        print(write_table(table.reset_index(), args.out / part, ".3f"), flush=True)


if __name__ == "__main__":
    main()
