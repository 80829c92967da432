"""What is found in series whose variables are independent, and in which nothing changes?

For each kind of rows: the share of series in which detect_changes lists a change, the shares in
which its global test rejects, the share with a hidden factor, and the mean number of edges.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import signal

from experiments._config import make_parser, means_by_first, read_config, write_table
from ltgl_torch import AutoLTGL, detect_changes

Draw = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
_BURN_IN = 300


def binary(share: float) -> Draw:
    return lambda rng, shape: 1.0 * (rng.random(shape) < share)


def filtered(apply: Callable[[np.ndarray], np.ndarray]) -> Draw:
    def draw(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        return apply(rng.normal(size=(shape[0] + 2 * _BURN_IN, shape[1])))[_BURN_IN:-_BURN_IN]

    return draw


def autoregressive(coefficient: float) -> Draw:
    return filtered(lambda x: signal.lfilter([1.0], [1.0, -coefficient], x, axis=0))


def band_passed(seconds: float) -> Draw:
    """Keep 0.01 to 0.08 Hz, as resting-state fMRI does, with this long between scans."""
    band = signal.butter(2, [0.01, 0.08], "band", fs=1 / seconds, output="sos")
    return filtered(lambda x: signal.sosfiltfilt(band, x, axis=0))


KINDS: dict[str, Draw] = {
    "Gaussian": lambda rng, shape: rng.normal(size=shape),
    "Student-t, ν = 3": lambda rng, shape: rng.standard_t(3, shape),
    "log-normal": lambda rng, shape: rng.lognormal(size=shape),
    **{f"binary, {share:.0%} ones": binary(share) for share in (0.05, 0.15, 0.5)},
    "ordinal, 79% at the floor": lambda rng, shape: (
        1.0 * np.digitize(rng.normal(size=shape), [0.8, 1.4, 2])
    ),
    "counts, 80% zeros": lambda rng, shape: binary(0.21)(rng, shape) * rng.poisson(3, shape),
    **{f"AR(1) at {x}": autoregressive(x) for x in (0.5, 0.8, 0.95)},
    **{f"band-passed, every {x:g} s": band_passed(x) for x in (0.72, 2)},
}


def one_series(kind: str, shape: Sequence[int], seed: int, level: float) -> dict[str, Any]:
    length, count, size = shape
    X = KINDS[kind](np.random.default_rng(seed), (length * count, size)).reshape(shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = AutoLTGL().fit(X)
        table = detect_changes(model, X, level=level)
        with_means = detect_changes(model, X, level=level, kinds="all")
    return {
        "rows": kind,
        "alarms": not table.empty,
        "global test": table.attrs["p_value"] <= level,
        "global test, with means": with_means.attrs["p_value"] <= level,
        "with a factor": model.rank_.any(),
        "edges a time": len(model.edges()) / length,
    }


def main(argv: Sequence[str] | None = None) -> None:
    """Run every kind of rows, and write one table."""
    parser = make_parser("null_series", __doc__)
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    args = parser.parse_args(argv)
    config = read_config(parser, args)
    seeds = range(config["first_seed"], config["first_seed"] + config["series"])
    jobs = [(kind, config["shape"], seed, config["level"]) for kind in KINDS for seed in seeds]
    records = Parallel(args.jobs)(delayed(one_series)(*job) for job in jobs)
    print(write_table(means_by_first(records), args.out / "null_series", ".3f"))


if __name__ == "__main__":
    main()
