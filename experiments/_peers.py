"""Other solvers on our objective, each stopped at the first step that reaches the target error.

A peer's own loop runs unchanged. One function that it calls at every step is wrapped, to look at
the iterate while the clock is stopped.
"""

import contextlib
import io
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any
from unittest import mock

import numpy as np

from ._timing import TARGET_ERROR, Solution

_ENDLESS = 10**9


@dataclass
class Race:
    """A peer's run. If it did not reach the target, ``seconds`` is a lower bound."""

    reference: Solution
    limit: float
    target: float = TARGET_ERROR
    seconds: float = 0.0
    steps: int = 0
    error: float = float("inf")
    resumed: float = 0.0

    @property
    def reached(self) -> bool:
        return self.error <= self.target

    def lap(self, precision: np.ndarray, latent: np.ndarray | float) -> None:
        self.seconds += time.perf_counter() - self.resumed
        self.steps += 1
        self.error = self.reference.error(precision, latent)
        if self.reached or self.seconds > self.limit:
            raise _Finished
        self.resumed = time.perf_counter()

    def check_limit(self) -> None:
        """End the race in the middle of a step that outlasts the limit."""
        if (spent := self.seconds + time.perf_counter() - self.resumed) > self.limit:
            self.seconds = spent
            raise _Finished

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            with contextlib.suppress(_Finished), np.errstate(all="ignore"):
                self.resumed = time.perf_counter()
                yield


class _Finished(Exception):
    pass


def _watch(module: Any, name: str, after: Callable[[tuple, Any], None]) -> Any:
    original = getattr(module, name)

    def watched(*arguments: Any, **options: Any) -> Any:
        output = original(*arguments, **options)
        after(arguments, output)
        return output

    return mock.patch.object(module, name, watched)


def run_regain(covariances: np.ndarray, model: Any, race: Race) -> Race:
    """Run regain's LTGL with unit weights, sparing the diagonal."""
    from regain import prox, validation
    from regain.covariance import latent_time_graphical_lasso_ as module

    latest: list[np.ndarray] = [covariances]
    alpha = model.alpha * (1 - np.eye(covariances.shape[-1]))

    def node_prox(stack: np.ndarray, lamda: float, rho: float, **_: Any) -> Any:
        # This inner ADMM would inherit the outer loop's limits; give it regain's defaults.
        return prox.prox_node_penalty(stack, lamda, rho, tol=1e-4, rtol=1e-4, max_iter=100)

    with (
        mock.patch.object(validation, "prox_node_penalty", node_prox),
        _watch(prox, "prox_linf_1d", lambda *_: race.check_limit()),
        _watch(module, "soft_thresholding", lambda _, theta: latest.__setitem__(0, theta)),
        _watch(module, "prox_trace_indicator", lambda _, latent: race.lap(latest[0], latent)),
        race.running(),
    ):
        module.latent_time_graphical_lasso(
            covariances.copy(),
            alpha,
            model.tau,
            beta=model.beta,
            eta=model.eta,
            psi=model.psi,
            phi=model.phi,
            max_iter=_ENDLESS,
            tol=0,
            rtol=0,
            compute_objective=False,
        )
    return race


def run_gglasso(covariances: np.ndarray, model: Any, race: Race) -> Race:
    """Run GGLasso's latent fused model, after a small problem has compiled its kernels."""
    from gglasso.solver import admm_solver

    def solve(stack: np.ndarray, steps: int) -> None:
        start = np.tile(np.eye(stack.shape[-1]), (len(stack), 1, 1))
        admm_solver.ADMM_MGL(
            stack,
            model.alpha,
            model.beta,
            "FGL",
            start,
            tol=0,
            rtol=0,
            max_iter=steps,
            latent=True,
            mu1=float(model.tau),
        )

    with race.running():
        solve(np.ascontiguousarray(covariances[:3, :4, :4]), 2)
    with (
        _watch(admm_solver, "ADMM_stopping_criterion", lambda given, _: race.lap(*given[2:4])),
        race.running(),
    ):
        solve(covariances, _ENDLESS // 10**4)
    return race


def run_sklearn(covariances: np.ndarray, model: Any, race: Race) -> Race:
    """Run scikit-learn's coordinate descent on one covariance."""
    from sklearn.covariance import _graph_lasso as module

    with (
        mock.patch.object(module, "_objective", lambda *_: 0.0),
        _watch(module, "_dual_gap", lambda given, _: race.lap(given[1][None], 0.0)),
        race.running(),
    ):
        module.graphical_lasso(covariances[0], model.alpha, tol=1e-300, max_iter=_ENDLESS)
    return race


_RUNNERS = {"regain": run_regain, "gglasso": run_gglasso, "sklearn": run_sklearn}


def race_peer(
    peer: str, covariances: np.ndarray, model: Any, reference: Solution, limit: float
) -> Race | None:
    """Time a peer, or return None if it is not installed. A short race is the best of three."""
    if find_spec(peer) is None:
        return None
    races = [_RUNNERS[peer](covariances, model, Race(reference, limit))]
    while len(races) < 3 and races[0].seconds < limit / 10:
        races.append(_RUNNERS[peer](covariances, model, Race(reference, limit)))
    return min(races, key=lambda race: race.seconds)
