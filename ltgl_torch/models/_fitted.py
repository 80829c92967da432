"""The solves that an estimator asks for, and the attributes that they leave on it."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from .._runtime._warnings import warn
from ..admm import ADMM, Result, Status, Term
from ..covariance._moments import Moments
from ..covariance._notes import row_notes
from ..objective._existence import likely_cause
from ..objective._preset import Objective, ltgl_problem
from ..objective._screening import find_blocks
from ..objective._solving import Solve
from ._readouts import is_standardized, spreads_of

if TYPE_CHECKING:
    from ._base import NetworkEstimator


def store_fit(
    model: "NetworkEstimator",
    stages: list[Result],
    moments: Moments,
    scale: np.ndarray,
    weights: dict[str, Any],
) -> None:
    for name in [x for x in vars(model) if x.endswith("_") and not x.startswith("_")]:
        delattr(model, name)
    result = stages[-1]
    solution = {name: value.cpu().numpy() for name, value in result.variables.items()}
    if (noise := moments.noise) is not None:
        model.volatility_, model.nu_ = noise.volatility, noise.nu
        model.row_weights_, model.effective_samples_ = (
            noise.given_row_weights,
            noise.effective_counts,
        )
        model.notes_ = row_notes(moments)
        if (weights_given := noise.sample_weights) is not None:
            model.sample_weight_ = weights_given
    elif np.isfinite(moments.covariances[0, 0, 0]):
        model.empirical_covariance_ = moments.covariances
    for name in ("means", "quantiles"):
        if getattr(moments, name) is not None:
            setattr(model, f"{name}_", getattr(moments, name))
    for name, value in moments.adjustment._asdict().items():
        if value is not None:
            setattr(model, f"{name}_", value)
    model.scale_, model._made_with = scale, (model.center, model.covariance)
    if is_standardized(model):
        spreads = spreads_of(model)
        units = (spreads[:, :, None] * spreads[:, None, :]).astype(solution["theta"].dtype)
        solution = {name: value / units for name, value in solution.items()}
    model.precision_ = solution["theta"]
    model.latent_ = (
        solution["latent"]
        if "latent" in solution
        else np.zeros(model.precision_.shape, model.precision_.dtype)
    )
    model.location_ = moments.location
    model.n_samples_, model.times_ = moments.n_samples, moments.times
    name_variables(model, moments.names)
    for name, value in weights.items():
        setattr(model, f"{name}_", value)
    model._stages = tuple(stages)
    model.result_ = result
    model.n_iter_ = sum(stage.n_iter for stage in stages)
    model.converged_ = all(stage.converged for stage in stages)
    model.objective_, model.duality_gap_ = result.objective, result.duality_gap


def name_variables(model: "NetworkEstimator", names: np.ndarray | None) -> None:
    model.n_features_in_ = model.precision_.shape[-1]
    model.variables_ = np.arange(model.n_features_in_) if names is None else names
    if names is not None and all(isinstance(name, str) for name in names):
        model.feature_names_in_ = names


def solver_of(model: "NetworkEstimator") -> ADMM:
    params = model.get_params(deep=False)
    return ADMM(**{k: params[k] for k in ("tol", "gap_tol", "max_iter", "rho") if k in params})


def solve_for(
    model: "NetworkEstimator", covariances: np.ndarray, objective: Objective, start: Result | None
) -> Solve:
    blocks = find_blocks(covariances, objective)
    return Solve(covariances, objective, start, solver_of(model), model.device, model.dtype, blocks)


def is_convex(objective: Objective, covariances: np.ndarray) -> bool:
    """Tell whether the solution is the same from every start."""
    problem = ltgl_problem(torch.from_numpy(covariances), objective)
    return all(term.penalty.convex for term in problem.modules() if isinstance(term, Term))


def warn_if_unconverged(stages: list[Result], moments: Moments | None = None) -> None:
    failed = next((stage for stage in reversed(stages) if not stage.converged), None)
    if failed is not None:
        advice = failed.status.advice
        if moments is not None and failed.status in (Status.MAX_ITER, Status.UNBOUNDED):
            advice += likely_cause(moments, failed.status)
        message = f"Not converged after {failed.n_iter} steps. {advice}"
        warn(message, ConvergenceWarning)
