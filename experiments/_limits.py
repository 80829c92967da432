"""The benchmark's tests of size, length, scale and start-up cost."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ltgl_torch.data import make_p2

from ._cases import LTGL, generated, smooth_model
from ._timing import peak_bytes, seconds

Findings = Iterator[tuple[str, str]]


def _outcome(model: LTGL) -> str:
    return f"{'converged' if model.converged_ else 'NOT converged'} in {model.n_iter_} steps"


def largest_size(sizes: list[int], device: str, with_memory: bool) -> Findings:
    """Fit the paper's largest problem, with the fewest split terms and with the most.

    Memory peaks in the last step whatever the tolerance, so it is measured on a short solve.
    """
    size, length = sizes
    X, smooth = generated(make_p2, size, length), smooth_model(size).set_params(device=device)
    duration = seconds(partial(smooth.fit, X), device)
    yield f"d={size}, T={length}, laplacian", f"{_outcome(smooth)}, {duration:.3g} s"
    alpha, tau, weight = smooth.alpha, smooth.tau, 0.02 * size**0.5
    del smooth
    for psi, drift in (("laplacian", 1.0), ("l2", weight)) if with_memory else ():
        peak = peak_bytes(LTGL(alpha, tau, drift, drift, psi, psi, tol=0.05, device=device), X)
        stacks = peak / (8 * length * size**2)
        yield (
            f"the same size, {psi}: peak memory",
            f"{peak / 1e9:.2f} GB, {stacks:.1f} float64 stacks",
        )


def long_series(lengths: list[int], device: str, with_memory: bool) -> Findings:
    """Compare the time per step and the memory of two lengths."""
    short, long = lengths
    for psi, beta in (("laplacian", 1.0), ("l1", 0.1)):
        costs = []
        for length in (short, long):
            X, model = (
                generated(make_p2, 10, length),
                LTGL(0.15, 0.5, beta, 1.0, psi, device=device),
            )
            step = seconds(partial(model.fit, X), device) / model.n_iter_
            costs.append((step, peak_bytes(model, X) if with_memory else float("nan")))
        time_ratio, memory_ratio = np.divide(costs[1], costs[0])
        yield (
            f"d=10, T={long} against T={short}, {psi}",
            f"{time_ratio:.1f}x the time per step ({costs[1][0] * 1e3:.3g} ms), "
            f"{memory_ratio:.1f}x the memory ({costs[1][1] / 1e6:.0f} MB); {_outcome(model)}",
        )


def disparate_scales(sizes: list[int], device: str) -> Findings:
    """Fit, at default weights, variables whose standard deviations differ 1000-fold."""
    size, length = sizes
    X = generated(make_p2, size, length)
    patterns = {
        "spread evenly": np.geomspace(1, 1000, size),
        "a tenth of them large": np.where(np.arange(size) % 10, 1.0, 1000.0),
    }
    for pattern, scales in patterns.items():
        steps = []
        for penalty in ("laplacian", "l1", "l2"):
            model = LTGL(psi=penalty, phi=penalty, device=device).fit(X * scales)
            steps.append(f"{penalty} {_outcome(model)}")
        yield f"d={size}, T={length}, 1000x scales, {pattern}", "; ".join(steps)
