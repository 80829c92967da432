"""This checkout's speed against another's, such as an earlier release.

    git worktree add ../earlier COMMIT
    python -m experiments.baseline ../earlier [--data FOLDER]

Each checkout has a process of its own, and the two take turns, so that a machine whose speed drifts
treats both alike. A time is the median of the rounds. Run it on an idle machine.
"""

import argparse
import multiprocessing
import statistics
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

# Nothing of the package is imported up here: each process must first choose its checkout.
Job = tuple[str, str, dict[str, Any], Any, int]  # name, estimator, parameters, samples, trials
_WITHOUT_WEIGHTS = [("AutoLTGL", size, 200) for size in (30, 100, 300)]
_WITHOUT_WEIGHTS += [("detect_changes", 20, 6667), ("detect_changes", 260, 200)]
_BATCHES = {"many_fits": ("64 fits, d=30", 64), "layer_pass": ("LTGLLayer, B=32", 32)}


def _choose(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))
    warnings.simplefilter("ignore")
    import ltgl_torch

    if not Path(ltgl_torch.__file__).is_relative_to(checkout):
        raise ValueError(f"{checkout} is not a checkout of ltgl-torch.")


def _run(job: Job) -> tuple[float, int, Any]:
    import ltgl_torch

    _, kind, params, X, trials = job
    if kind in _BATCHES:
        from . import _workloads

        call = getattr(_workloads, kind)(X, "cpu")
        start = time.perf_counter()
        call()
        return time.perf_counter() - start, 0, None
    if kind == "detect_changes":
        model = ltgl_torch.AutoLTGL().fit(X)
        start = time.perf_counter()
        ltgl_torch.detect_changes(model, X)
        return time.perf_counter() - start, 0, None
    model = getattr(ltgl_torch, kind)(**params)
    if trials:
        model = ltgl_torch.BayesianSearch(model, n_trials=trials, random_state=0)
    start = time.perf_counter()
    model.fit(X)
    seconds = time.perf_counter() - start
    if trials:
        return seconds, model.trials_["steps"].sum(), None
    return seconds, model.n_iter_, None if kind == "AutoLTGL" else (model.precision_, model.latent_)


def _errors(job: Job, solutions: list[Any]) -> dict[str, float]:
    import ltgl_torch

    from ._timing import reference

    optimum = reference(getattr(ltgl_torch, job[1])(**job[2]), job[3])
    return dict(zip(("error before", "error"), (optimum.error(*x) for x in solutions), strict=True))


def _jobs(args: argparse.Namespace) -> Iterator[Job]:
    from ltgl_torch.data import make_change_point

    from ._cases import quick_cases, real_cases, synthetic_cases

    cases = [*(quick_cases() if args.quick else synthetic_cases())]
    for case in [*cases, *(real_cases(args.data) if args.data else ())]:
        chosen = {"alpha", "tau", "beta", "eta", "psi", "phi"}
        params = {k: value for k, value in case.model.get_params().items() if k in chosen}
        yield case.name, type(case.model).__name__, params, case.X, 0
    for kind, (name, count) in ({} if args.quick else _BATCHES).items():
        yield name, kind, {}, count, 0
    if args.convex:
        return
    for kind, size, rows in [] if args.quick else _WITHOUT_WEIGHTS:
        X = make_change_point(size, 12, rows, n_latent=min(size // 10, 5), random_state=1000).X
        yield f"{kind}, d={size}, {12 * rows:,} rows", kind, {}, X, 0
    for size, trials in [(5, 1)] if args.quick else [(30, 50), (100, 15)]:
        X = make_change_point(size, 12, 100, random_state=0).X
        yield (
            f"search of {trials} trials, d={size}, T=12",
            "LatentTimeGraphicalLasso",
            {},
            X,
            trials,
        )


def main(argv: Sequence[str] | None = None) -> None:
    """Write and print the table."""
    import pandas as pd

    from ._config import write_table

    parser = argparse.ArgumentParser(prog="python -m experiments.baseline", description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--data", type=Path, help="a folder with stocks/ and tcell/")
    parser.add_argument("--out", type=Path, default=Path("runs/baseline"))
    parser.add_argument("--convex", action="store_true", help="only the convex fits and batches")
    parser.add_argument("--quick", action="store_true", help="only check the script")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    spawn, rows = multiprocessing.get_context("spawn"), []
    with (
        ProcessPoolExecutor(1, spawn, _choose, (args.other.resolve(),)) as theirs,
        ProcessPoolExecutor(1, spawn, _choose, (Path(__file__).resolve().parents[1],)) as ours,
    ):
        for job in _jobs(args):
            # A fit's first round warms up. A search is long enough without.
            is_convex = job[1] not in ("AutoLTGL", "detect_changes")
            count = 1 if job[-1] or args.quick else 10 if is_convex else 2
            rounds = [[x.submit(_run, job).result() for x in (theirs, ours)] for _ in range(count)]
            before, now = (statistics.median(r[k][0] for r in rounds[1:] or rounds) for k in (0, 1))
            steps = {"steps before": rounds[0][0][1], "steps": rounds[0][1][1]}
            times = {"seconds before": before, "seconds": now, "ratio": before / now}
            errors = {} if rounds[0][0][2] is None else _errors(job, [x[2] for x in rounds[0]])
            rows.append({"case": job[0], **steps, **errors, **times})
    table = pd.DataFrame(rows)
    mean = statistics.geometric_mean(table.ratio[table.error.notna()])
    print(
        write_table(table, args.out / "baseline"),
        f"Geometric mean of the fits: {mean:.2f}",
        sep="\n",
    )


if __name__ == "__main__":
    main()
