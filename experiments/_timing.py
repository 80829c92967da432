"""Clocks, errors and memory, for the benchmark and the scalability experiment."""

import multiprocessing
import os
import platform
import statistics
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from sklearn.base import clone

TARGET_ERROR = 1e-3


@dataclass(frozen=True)
class Solution:
    """Θ and L."""

    precision: np.ndarray
    latent: np.ndarray

    def error(self, precision: np.ndarray, latent: np.ndarray | float) -> float:
        """Return the relative Frobenius distance of another (Θ, L) from this one."""
        distance = np.sum((precision - self.precision) ** 2) + np.sum((latent - self.latent) ** 2)
        return float(np.sqrt(distance / (np.sum(self.precision**2) + np.sum(self.latent**2))))


def reference(model: Any, X: Any, y: Any = None) -> Solution:
    """Solve to ``tol=1e-6``; a slow tail may end at the step limit, if it is within 1e-5."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not converged")
        tight = clone(model).set_params(tol=1e-6, max_iter=4000).fit(X, y)
    if tight.result_.history[-1].error > 1e-5:
        raise RuntimeError(f"No accurate reference for {model}.")
    return Solution(tight.precision_, tight.latent_)


def seconds(function: Callable[[], Any], device: str = "cpu", budget: float = 2.0) -> float:
    """Return the median of up to 9 runs, after one to warm up unless it uses the whole budget."""
    durations: list[float] = []
    while len(durations) < 10 and (
        sum(durations) < budget or (len(durations) < 4 and durations[0] < budget)
    ):
        synchronize(device)
        start = time.perf_counter()
        function()
        synchronize(device)
        durations.append(time.perf_counter() - start)
    return statistics.median(durations[1:] or durations)


def synchronize(device: str) -> None:
    if torch.device(device).type == "cuda":
        torch.cuda.synchronize(device)


def eigh_seconds(covariances: np.ndarray, device: str) -> float:
    """Time one plain `torch.linalg.eigh` of the float64 covariance stack."""
    stack = torch.tensor(covariances, device=device)
    return seconds(lambda: torch.linalg.eigh(stack), device)


def peak_bytes(model: Any, X: Any, y: Any = None) -> int:
    """Return the memory that one fit adds at its peak, measured in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak_bytes, clone(model), X, y).result()


def _peak_bytes(model: Any, X: Any, y: Any) -> int:
    # A small fit loads the libraries, whose memory is not the problem's.
    clone(model).set_params(tol=1e-2, standardize=True).fit(
        np.random.default_rng(0).normal(size=(3, 200, 60))
    )
    if torch.device(model.device).type == "cuda":
        torch.cuda.reset_peak_memory_stats(model.device)
        model.fit(X, y)
        return torch.cuda.max_memory_allocated(model.device)
    return watched_bytes(lambda: model.fit(X, y))[1]


def watched_bytes(function: Callable[[], Any]) -> tuple[int, int]:
    """Return this process's resident memory before a call, and what that adds at its peak."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        function()
    finally:
        done.set()
        watcher.join()
    return samples[0], max(*samples, process.memory_info().rss) - samples[0]


def hardware(device: str) -> str:
    """Describe the machine and the packages that the figures depend on."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    parts = [f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"]
    if torch.device(device).type == "cuda":
        parts.append(torch.cuda.get_device_name(device))
    for package in ("torch", "numpy", "regain", "gglasso", "scikit-learn"):
        try:
            parts.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            parts.append(f"no {package}")
    return "; ".join(parts)
