"""Whole calls that should keep a GPU busy: single fits, batches, the layer and searches.

They use the public names alone, so `experiments.baseline` can run them on an earlier release.
"""

import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ltgl_torch import ADMM, BayesianSearch, LTGLLayer, Penalty
from ltgl_torch.data import make_p1, make_p2, read_samples

from ._cases import LTGL, blocks_of, generated, smooth_model, standardized, wide_rows
from ._timing import seconds, synchronize

Call = Callable[[], Any]


class Ridge(Penalty):
    """The README's penalty, which declares nothing."""

    def forward(self, x: Tensor) -> Tensor:
        return x.square().sum((1, 2))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v / (1 + 2 * step)


class Workload(NamedTuple):
    """``prepare(device)`` returns the call that is timed."""

    name: str
    prepare: Callable[[Any], Call]
    is_large: bool = False  # whether a CPU takes minutes


def _fit(model: Any, rows: Callable[[], Any], device: Any) -> Call:
    return partial(model.set_params(device=device).fit, rows())


def many_fits(count: int, device: Any) -> Call:
    X, alphas = generated(make_p1, 30, 12), np.geomspace(0.03, 0.5, count)
    problems = [LTGL(alpha, 0.6, 0.1, 0.1, "l1", "l1").problem(X).to(device) for alpha in alphas]
    return partial(ADMM().solve_many, problems)


def layer_pass(count: int, device: Any) -> Call:
    series = [standardized(make_p1(20, 8, 100, 2, random_state=seed).X) for seed in range(count)]
    X, layer = torch.from_numpy(np.stack(series)).to(device), LTGLLayer(0.1, 0.5, 1.0, 1.0)
    covariances = (X.mT @ X / 100).requires_grad_()
    return lambda: torch.sub(*layer.to(device)(covariances)).square().sum().backward()


def _search(rows: Callable[[], Any], trials: int, device: Any) -> Call:
    search = BayesianSearch(LTGL(psi=Ridge(), device=device), n_trials=trials, random_state=0)
    return partial(search.fit, rows())


def _stocks(folder: Path, stride: int, window: str) -> Any:
    prices = folder / "stocks" / "sp500_close_2006_2009_complete.csv"
    tickers = [*pd.read_csv(prices, nrows=0)][1::stride]
    samples = read_samples(prices, columns=tickers, window=window, transform="log-return")
    return standardized(blocks_of(samples))


def workloads(folder: Path | None, is_quick: bool) -> Iterator[Workload]:
    """Yield the cases. ``folder`` holds stocks/ and tcell/."""
    if is_quick:
        yield Workload("2 fits", partial(many_fits, 2))
        yield Workload("LTGLLayer, B=2", partial(layer_pass, 2))
        return
    wide = partial(generated, make_p2, 100, 10)
    fits: dict[str, tuple[Any, Callable[[], Any]]] = {
        "d=30, T=12, l2": (
            LTGL(0.15, 0.6, 0.5, 0.5, "l2", "l2"),
            partial(generated, make_p1, 30, 12),
        ),
        "d=100, T=10, laplacian": (LTGL(0.22, 2.3, 1.0, 1.0), wide),
        "d=100, T=10, Ridge": (LTGL(0.22, 2.3, 1.0, 1.0, Ridge()), wide),
        "d=50, T=100, l1": (
            LTGL(0.12, 0.85, 0.1, 0.05, "l1", "l1"),
            partial(generated, make_p1, 50, 100),
        ),
        "d=200, T=20, l1 + laplacian": (
            LTGL(0.14, 3.4, 0.1, 1.0, "l1"),
            partial(generated, make_p1, 200, 20),
        ),
    }
    yield from (Workload(name, partial(_fit, *case)) for name, case in fits.items())
    yield Workload("64 fits, d=30, T=12, l1", partial(many_fits, 64))
    yield Workload("LTGLLayer, B=32, T=8, d=20", partial(layer_pass, 32))
    widest = partial(_fit, smooth_model(1000), partial(wide_rows, 1000, 20))
    yield Workload("d=1000, T=20, laplacian", widest, True)
    yield Workload("search with Ridge, d=100, T=10", partial(_search, wide, 50), True)
    if folder is not None:
        few, every = LTGL(0.15, 2, 2, 2, "l2", "l2"), LTGL(0.2, 6, 2, 2, "l2", "l2")
        yield Workload(
            "67 stocks by month", partial(_fit, few, partial(_stocks, folder, 7, "month"))
        )
        quarters = partial(_stocks, folder, 1, "quarter")
        yield Workload("464 stocks by quarter", partial(_fit, every, quarters), True)
        genes = blocks_of(read_samples(folder / "tcell" / "tcell.csv", time="time_h"))
        yield Workload("search with Ridge, T-cell", partial(_search, lambda: genes, 50), True)


def timed(cases: list[Workload], device: str) -> Iterator[dict[str, Any]]:
    """Yield the time of each first call, which captures the graphs, and that of later ones."""
    for case in (x for x in cases if device != "cpu" or not x.is_large):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            call = case.prepare(device)
            synchronize(device)
            began = perf_counter()
            call()
            synchronize(device)
            first = perf_counter() - began
            yield {"case": case.name, "first call": first, "seconds": seconds(call, device)}


def counted_waits() -> dict[str, int]:
    """Return how often the host waits or copies, on the tests' simulated GPU."""
    # The simulation changes torch for good, so it needs a process of its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_waits).result()


def _waits() -> dict[str, int]:
    simulated, counts = import_module("tests.devices.simulated"), {}
    wanted = "d=30, T=12, l2", "d=100, T=10, laplacian", "d=100, T=10, Ridge", "64 fits"
    for case in (x for x in workloads(None, False) if x.name.startswith(wanted)):
        with simulated.simulation():
            call = case.prepare(simulated.GPU if "fits" in case.name else "cuda")
            simulated.state.waits = []
            call()
            counts[case.name] = len(simulated.state.waits)
    return counts
