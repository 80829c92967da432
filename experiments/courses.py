"""Does AutoLTGL follow a network that drifts, cycles or returns, and does the test see that?

Three random networks on 20 variables have 24 edges each, log-uniform from 0.15 to 0.35, beside one
constant factor. There are 24 times of 50 rows. "morph" is a straight line from the first network to
the second, "cycle" goes between those and back twice, and "states" visits the three in turn, each
for two times. KL is the divergence of the fit from the truth, per row. F1 counts true entries above
0.02. "paper" shows which dynamics is chosen on the paper's two generators.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.metrics import f1_score

from experiments._config import make_parser, means_by_first, read_config, write_table
from ltgl_torch import AutoLTGL, detect_changes
from ltgl_torch.data import make_p1, make_p2, structure_scores

SIZE, EDGES, LENGTH, ROWS = 20, 24, 24, 50
UPPER = np.triu_indices(SIZE, 1)
_TIMES = np.arange(LENGTH)
_ALONG = {"morph": _TIMES / (LENGTH - 1), "cycle": (1 - np.cos(4 * np.pi * _TIMES / LENGTH)) / 2}
# Each time's share of the three networks.
COURSES = {name: np.c_[1 - x, x, 0 * x] for name, x in _ALONG.items()}
COURSES["states"] = np.eye(3)[_TIMES // 2 % 3]


def random_network(rng: np.random.Generator) -> np.ndarray:
    while True:
        chosen, theta = rng.permutation(len(UPPER[0]))[:EDGES], np.eye(SIZE) / 2
        sizes = np.exp(rng.uniform(np.log(0.15), np.log(0.35), EDGES))
        theta[UPPER[0][chosen], UPPER[1][chosen]] = sizes * rng.choice([-1, 1], EDGES)
        if np.linalg.eigvalsh(theta + theta.T)[0] > 0.1:
            return theta + theta.T


def make_course(course: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, and each time's Θ and covariance."""
    rng = np.random.default_rng(seed)
    theta = np.tensordot(COURSES[course], [random_network(rng) for _ in range(3)], 1)
    loadings = rng.normal(0, 0.6, (SIZE, 1))
    covariance = np.linalg.inv(theta) + loadings @ loadings.T
    X = rng.normal(size=(LENGTH, ROWS, SIZE)) @ np.linalg.cholesky(covariance).swapaxes(1, 2)
    return X, theta, covariance


def divergence(model: AutoLTGL, covariance: np.ndarray) -> float:
    product = model.observed_precision_ @ covariance
    return float(np.mean(product.trace(0, 1, 2) - np.linalg.slogdet(product)[1] - SIZE) / 2)


def one_course(course: str, seed: int) -> dict[str, Any]:
    X, theta, covariance = make_course(course, seed)
    model, steps = AutoLTGL().fit(X), AutoLTGL(dynamics="steps").fit(X)
    table, truth = detect_changes(model, X), np.abs(theta[:, *UPPER]).ravel() > 0.02
    return {
        "course": course,
        "KL": divergence(model, covariance),
        "F1": f1_score(truth, model.precision_[:, *UPPER].ravel() != 0),
        "right dynamics": model.dynamics_ == ("states" if course == "states" else "drift"),
        "global test": table.attrs["p_value"] <= 0.05,
        "factors blamed": "latent" in set(table["kind"]),
        "steps only: KL": divergence(steps, covariance),
        "steps only: F1": f1_score(truth, steps.precision_[:, *UPPER].ravel() != 0),
    }


def one_of_the_paper(name: str, seed: int) -> dict[str, Any]:
    data = {"p1": make_p1, "p2": make_p2}[name](random_state=seed)
    model = AutoLTGL().fit(data.X)
    return {
        "generator": name,
        "F1": structure_scores(data.precision, model.precision_)["f1"],
        **{kind: model.dynamics_ == kind for kind in ("constant", "steps", "drift", "states")},
        "global test": detect_changes(model, data.X).attrs["p_value"] <= 0.05,
    }


PARTS: dict[str, Any] = {
    "courses": (one_course, COURSES),
    "paper": (one_of_the_paper, ["p1", "p2"]),
}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the parts, and write a table for each."""
    parser = make_parser("courses", __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    args = parser.parse_args(argv)
    config = read_config(parser, args)
    for part in args.parts:
        one, cases = PARTS[part]
        seeds = range(config["first_seed"], config["first_seed"] + config["series"][part])
        records = Parallel(args.jobs)(delayed(one)(*x) for x in product(cases, seeds))
        print(write_table(means_by_first(records), args.out / part, ".3f"), flush=True)


if __name__ == "__main__":
    main()
