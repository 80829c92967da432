"""Seconds to convergence against the number of unknowns (the paper's figure 3).

    python -m experiments.scalability

Ours and regain solve the laplacian model; ours and GGLasso solve GGLasso's fused model. The
method is the benchmark's.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ltgl_torch.data import make_p2

from ._cases import LTGL, Case, generated, smooth_model
from ._config import Config, make_parser, read_config, write_table
from ._peers import race_peer
from ._timing import hardware, reference, seconds

_COLOURS = {"laplacian": "#0072B2", "fused": "#D55E00"}


def measure(config: Config, device: str) -> Iterator[dict[str, Any]]:
    """Yield a row per size, model and solver."""
    for length in config["times"]:
        racing = {"regain", "gglasso"}
        for size in config["variables"]:
            X, smooth = generated(make_p2, size, length), smooth_model(size)
            fused = LTGL(smooth.alpha / 2, smooth.tau, 0.1, 0.0, "l1_offdiag")
            for case in (Case("laplacian", smooth, X), Case("fused", fused, X, "gglasso")):
                print(f"T={length}, d={size}, {case.name} ...", flush=True)
                model = case.model.set_params(device=device)
                row = {
                    "T": length,
                    "d": size,
                    "unknowns": length * size * (size + 1),
                    "model": case.name,
                }
                duration = seconds(partial(model.fit, X), device)
                yield {
                    **row,
                    "solver": "ltgl-torch",
                    "seconds": duration,
                    "finished": model.converged_,
                }
                if case.peer not in racing:
                    continue
                optimum = reference(model, X)
                race = race_peer(case.peer, case.covariances, model, optimum, config["peer_limit"])
                if race is not None:
                    yield {
                        **row,
                        "solver": case.peer,
                        "seconds": race.seconds,
                        "finished": race.reached,
                    }
                if race is None or not race.reached:
                    racing.remove(case.peer)


def draw(table: pd.DataFrame, path: Path) -> None:
    """Draw one panel per T."""
    figure = Figure(figsize=(3.6 * table["T"].nunique() + 1.8, 3.6), layout="constrained")
    axes = figure.subplots(1, table["T"].nunique(), sharey=True, squeeze=False)[0]
    for ax, (length, panel) in zip(axes, table.groupby("T"), strict=True):
        for (model, solver), line in panel.groupby(["model", "solver"]):
            style = "o-" if solver == "ltgl-torch" else "s--"
            done, late = line[line.finished], line[~line.finished]
            colour = _COLOURS[model]
            ax.loglog(
                done.unknowns, done.seconds, style, color=colour, ms=4, label=f"{solver}, {model}"
            )
            ax.loglog(late.unknowns, late.seconds, "^", color=colour, fillstyle="none")
        ax.set(title=f"T = {length}", xlabel="unknowns, T d (d + 1)")
    axes[0].set_ylabel("seconds")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", title="△ out of time")
    figure.savefig(path, dpi=100)


def main(argv: Sequence[str] | None = None) -> None:
    """Write the table and the figure."""
    parser = make_parser("scalability", __doc__)
    parser.add_argument("--device", default="cpu", help="where ours runs; peers use the CPU")
    args = parser.parse_args(argv)
    rows = []
    for row in measure(read_config(parser, args), args.device):
        rows.append(row)
        # Written as it grows, so that a run cut short keeps what it has measured.
        markdown = write_table(pd.DataFrame(rows), args.out / "scalability")
    print(hardware(args.device), markdown, sep="\n\n")
    draw(pd.DataFrame(rows), args.out / "scalability.png")


if __name__ == "__main__":
    main()
