"""Wall time to a relative error of 1e-3 in (Θ, L), against regain, GGLasso and scikit-learn.

    python -m experiments.benchmark [--data FOLDER] [--device cuda]

Ours is the whole ``fit`` of the public estimator at its default tolerance, certificate included.
A peer gets the covariances ready-made, and is stopped at the first step that is accurate enough.
Other tables time whole calls on the device, and count the waits for a simulated GPU.
Run it on an idle machine.
"""

import argparse
import statistics
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ._cases import Case, quick_cases, real_cases, synthetic_cases
from ._config import make_parser, read_config, write_table
from ._large import large_problems
from ._limits import disparate_scales, largest_size, long_series, new_time, start_up, widest
from ._peers import race_peer
from ._timing import TARGET_ERROR, eigh_seconds, hardware, peak_bytes, reference, seconds
from ._workloads import counted_waits, timed, workloads


def measure(case: Case, device: str, peer_limit: float, with_memory: bool) -> dict[str, Any]:
    """Time one case, ours first. The peer is cut off at ``peer_limit`` times our time."""
    optimum = reference(case.model.set_params(device="cpu"), case.X)
    model, covariances = case.model.set_params(device=device), case.covariances
    unit = eigh_seconds(covariances, device)
    ours = seconds(lambda: model.fit(case.X), device)
    race = race_peer(case.peer, covariances, model, optimum, peer_limit * ours)
    row = {
        "case": case.name,
        "degree": 2 * len(model.edges()) / model.precision_[..., 0].size,
        "rank": model.rank_.mean(),
        "steps": model.n_iter_,
        "error": optimum.error(model.precision_, model.latent_),
        "seconds": ours,
        "eighs": ours / unit,
        "peak MB": round(peak_bytes(model, case.X) / 1e6) if with_memory else None,
        "peer": case.peer,
        "is_synthetic": case.is_synthetic,
    }
    if race is not None:
        row |= {"peer steps": race.steps, "peer error": race.error, "peer seconds": race.seconds}
        row |= {"ratio": race.seconds / ours, "is_bound": not race.reached}
    return row


def summary(table: pd.DataFrame) -> list[str]:
    """Return the geometric means against regain, and any case where we missed the accuracy."""
    missed = table.case[table.error > TARGET_ERROR]
    lines = [f"MISSED the target error: {name}" for name in missed]
    if "ratio" in table:
        rows = table[(table.peer == "regain") & table.is_synthetic].dropna(subset="ratio")
        for label, part in (("all", rows), ("finished", rows[~rows.is_bound.astype(bool)])):
            if len(part):
                bound = "at least " * bool(part.is_bound.any())
                mean = statistics.geometric_mean(part.ratio)
                lines.append(
                    f"Against regain, {label} {len(part)} synthetic cases: {bound}{mean:.3g}x"
                )
    return lines


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Mark the ratios that are only bounds."""
    shown = table.drop(columns=["is_synthetic", "is_bound"], errors="ignore")
    if "ratio" in table:
        shown["ratio"] = [
            None
            if pd.isna(ratio)
            else f"{'> ' * bool(is_bound)}{ratio:.{0 if ratio >= 10 else 1}f}"
            for ratio, is_bound in zip(table.ratio, table.is_bound, strict=True)
        ]
        shown["peer steps"] = table["peer steps"].astype("Int64")
    return shown


def _parser() -> argparse.ArgumentParser:
    parser = make_parser("benchmark", __doc__)
    parser.add_argument("--device", default="cpu", help="where ours runs; peers use the CPU")
    parser.add_argument(
        "--data", type=Path, help="a folder with stocks/ and tcell/, for more cases"
    )
    parser.add_argument(
        "--part",
        choices=["peers", "calls", "waits", "limits", "large"],
        help="run only one of the tables",
    )
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    """Write and print the tables."""
    parser = _parser()
    args = parser.parse_args(argv)
    config = read_config(parser, args)
    report = [hardware(args.device)]
    if args.part in (None, "peers"):
        cases = [*(quick_cases() if args.quick else synthetic_cases())]
        rows = []
        for case in [*cases, *(real_cases(args.data) if args.data else ())]:
            print(f"{case.name} ...", flush=True)
            rows.append(measure(case, args.device, config["peer_limit"], not args.quick))
            # Written as it grows, so that a run cut short keeps what it has measured.
            markdown = write_table(readable(pd.DataFrame(rows)), args.out / "peers")
        report += [markdown, *summary(pd.DataFrame(rows))]
    if args.part in (None, "calls"):
        calls = pd.DataFrame(timed([*workloads(args.data, args.quick)], args.device))
        report.append(write_table(calls, args.out / "calls"))
    if args.part in (None, "waits") and not args.quick:
        waits = pd.DataFrame([*counted_waits().items()], columns=["case", "waits and copies"])
        report.append(write_table(waits, args.out / "waits"))
    if args.part in (None, "limits"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The standard deviations differ|Not converged")
            findings = [
                *largest_size(config["largest"], args.device, not args.quick),
                *widest(config["widest"], args.device),
                *(() if args.quick else start_up(args.out)),
                *new_time(config["growing"], args.device),
                *long_series(config["long"], args.device, not args.quick),
                *disparate_scales(config["disparate"], args.device),
            ]
        report.append(
            write_table(pd.DataFrame(findings, columns=["test", "result"]), args.out / "limits")
        )
    if args.part in (None, "large"):
        table = pd.DataFrame(
            large_problems(config["large"], args.device), columns=["test", "result"]
        )
        report.append(write_table(table, args.out / "large"))
    print("\n\n".join(report))


if __name__ == "__main__":
    main()
