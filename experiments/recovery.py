"""Does AutoLTGL find the true edges and the true number of hidden factors?

Writes a table for each part, and fading.png. F1 is off the diagonal; "rank right" is the share of
times with the true rank. "cost" is the time of a fit over that of a plain one (psi="l1",
phi="l2", standardised) of the same rows, so run the scenes on an idle machine.
"""

import time
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments._calibration import calibration
from experiments._config import Config, make_parser, read_config, write_table
from ltgl_torch import AutoLTGL, LatentTimeGraphicalLasso
from ltgl_torch.data import Scene, make_scene, structure_scores


def scores(model: Any, data: Scene) -> dict[str, float]:
    """Compare a fit with the truth."""
    roots = np.sqrt(np.diagonal(data.precision, 0, 1, 2))
    ranks = np.linalg.matrix_rank(data.latent / roots[:, :, None] / roots[:, None, :], tol=1e-9)
    return {
        "F1": structure_scores(data.precision, model.precision_)["f1"],
        "rank right": float((model.rank_ == ranks).mean()),
    }


def timed(model: Any, X: np.ndarray) -> tuple[Any, float]:
    began = time.perf_counter()
    return model.fit(X), time.perf_counter() - began


def scenes(config: Config) -> pd.DataFrame:
    """Set AutoLTGL beside the default convex fit, in each scene."""
    rows = []
    plain = LatentTimeGraphicalLasso(psi="l1", phi="l2", standardize=True)
    plain.fit(make_scene(random_state=0).X)  # The first fit compiles a kernel.
    for scene, seed in product(config["scenes"], seeds(config, "scenes")):
        data = make_scene(scene, random_state=seed)
        (model, seconds), (_, unit) = timed(AutoLTGL(), data.X), timed(plain, data.X)
        default = scores(LatentTimeGraphicalLasso(standardize=True).fit(data.X), data)
        rows.append(
            {"scene": scene, **scores(model, data), "cost": seconds / unit}
            | {f"default fit: {name}": value for name, value in default.items()}
        )
    table = pd.DataFrame(rows).groupby("scene", sort=False).mean()
    table.loc["all"] = table.mean()
    return table.reset_index()


def variations(config: Config) -> pd.DataFrame:
    """Run other graphs, sizes and rows, each over several scenes."""
    rows = []
    for (name, case), seed in product(config["variations"].items(), seeds(config, "variations")):
        case = dict(case)
        missing, uneven = case.pop("missing", 0), case.pop("uneven", False)
        for scene in case.pop("scenes", config["varied_scenes"]):
            data, rng = (
                make_scene(scene, **case, random_state=seed),
                np.random.default_rng([seed, 1]),
            )
            X: Any = np.where(rng.random(data.X.shape) < missing, np.nan, data.X)
            if uneven:
                X = [block[: rng.integers(len(block) // 20, len(block))] for block in X]
            rows.append({"case": name, **scores(AutoLTGL().fit(X), data)})
    return pd.DataFrame(rows).groupby("case", sort=False).mean().reset_index()


def noise(config: Config) -> pd.DataFrame:
    """Count what is found where there is nothing."""
    rows = []
    for shape, seed in product(config["noise"], seeds(config, "noise")):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There are only")
            model = AutoLTGL().fit(np.random.default_rng(seed).normal(size=shape))
        edges = len(model.edges()) / shape[0]
        rows.append({"shape": str(tuple(shape)), "edges a time": edges, "rank": model.rank_.mean()})
    return pd.DataFrame(rows).groupby("shape", sort=False).mean().reset_index()


def fading(config: Config) -> pd.DataFrame:
    """Weaken the edges, or the factors, of the scene "network"."""
    rows = []
    for what, strength, seed in product(
        ("edge", "latent"), config["strengths"], seeds(config, "fading")
    ):
        weakened: dict[str, Any] = {f"{what}_strength": strength}
        data = make_scene("network", **weakened, random_state=seed)
        model = AutoLTGL().fit(data.X)
        false = np.count_nonzero(np.triu(model.precision_, 1)[data.precision == 0]) / len(data.X)
        figures = {"mean rank": model.rank_.mean(), "false edges": false}
        rows.append({"fading": what, "strength": strength, **scores(model, data), **figures})
    return pd.DataFrame(rows).groupby(["fading", "strength"]).mean().reset_index()


def calibrated(config: Config) -> pd.DataFrame:
    """Check the edge probabilities where many edges are too weak to be certain."""
    drawn = (
        make_scene(scene, edge_sizes=(0.05, 0.4), random_state=seed)
        for scene, seed in product(config["varied_scenes"], seeds(config, "calibration"))
    )
    return calibration((AutoLTGL().fit(x.X).edge_probability_, x.precision) for x in drawn)


def draw_fading(table: pd.DataFrame, path: Path) -> None:
    figure = Figure((9, 3.2), layout="constrained")
    panels = ("edge", 0.25, "Typical partial correlation"), ("latent", 0.5, "Typical loading")
    for ax, (what, typical, label) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        own = table[table.fading == what]
        ax.plot(own.strength * typical, own["F1"], "o-", color="#009E73", label="Edge F1")
        style: dict[str, Any] = {"color": "#E69F00", "label": "Times with the right rank"}
        ax.plot(own.strength * typical, own["rank right"], "s--", **style)
        ax.set(xlabel=label, ylim=(-0.03, 1.03), xlim=(0, None))
        ax.set_title(f"The {'edges' if what == 'edge' else 'factors'} fade", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=100)


def seeds(config: Config, part: str) -> range:
    return range(config["first_seed"], config["first_seed"] + config["series"][part])


PARTS = {"scenes": scenes, "variations": variations, "noise": noise, "fading": fading}
PARTS["calibration"] = calibrated


def main(argv: Sequence[str] | None = None) -> None:
    """Run the parts, and write their tables."""
    parser = make_parser("recovery", __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args(argv)
    config = read_config(parser, args, free={"variations"})
    for part in args.parts:
        table = PARTS[part](config)
        print(write_table(table, args.out / part, ".3f"), flush=True)
        if part == "fading":
            draw_fading(table, args.out / "fading.png")


if __name__ == "__main__":
    main()
