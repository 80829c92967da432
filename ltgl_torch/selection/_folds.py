"""The covariances of every split, computed once for all trials."""

import copy
import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..data._moments import Moments, moments_about
from ..data._rows import Rows
from ..models._base import NetworkEstimator
from ..models._existence import refuse_unbounded
from ..models._settings import resolve
from ._checks import check_count
from ._quiet import quietly
from ._space import Request
from ._splits import MonteCarloCV

Split = tuple[np.ndarray, np.ndarray]


class Fold(NamedTuple):
    """Moments to learn from, and held-out moments about the same centre."""

    learning: Moments
    held_out: Moments


def draw_splits(cv: Any, rows: Rows, groups: Any, seed: int) -> list[Split]:
    """Return the row positions of each split. An unseeded splitter gets the search's seed."""
    if cv is None or isinstance(cv, Integral):
        count = 5 if cv is None else check_count("cv", cv, 0)
        cv = MonteCarloCV(count) if count else []
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise ValueError(
            f"cv must be a splitter, a number of splits or a list of them, not {cv!r}."
        )
    if hasattr(cv, "split"):
        cv = copy.deepcopy(cv)
        if getattr(cv, "random_state", 0) is None:
            cv.random_state = seed
        cv = cv.split(rows.values, rows.time_index, groups)
    positions = np.arange(len(rows.values))
    splits = [(positions[learning], positions[held_out]) for learning, held_out in cv]
    if not all(len(learning) and len(held_out) for learning, held_out in splits):
        raise ValueError("Every split of cv needs rows to learn from and rows to hold out.")
    return splits


def make_folds(
    model: NetworkEstimator, request: Request, rows: Rows, splits: list[Split]
) -> list[Fold]:
    """Return the moments of each split, leaving out those that no setting could be fitted to."""
    folds, causes = [], []
    for number, (learning, held_out) in enumerate(splits):
        try:
            with quietly():
                moments = model._moments(rows.take(learning))
            refuse_hopeless(model, request, moments)
        except ValueError as error:
            causes.append(f"In the learning rows of split {number}: {error}")
        else:
            folds.append(Fold(moments, moments_about(rows.take(held_out), moments.location)))
    if causes and not folds:
        raise ValueError(f"No split can be fitted. {causes[0]}")
    if causes:
        message = f"{len(causes)} of {len(splits)} splits are left out. {causes[0]}"
        warnings.warn(message, stacklevel=4)
    return folds


def refuse_hopeless(model: NetworkEstimator, request: Request, moments: Moments) -> None:
    """Refuse moments that have no minimiser under any of the categories."""
    scaled, _ = model._in_fitted_units(moments)
    errors = []
    for chosen in request.combinations():
        try:
            with quietly():
                objective = resolve(request.params | request.values(chosen), scaled).objective
                return refuse_unbounded(scaled, objective)
        except ValueError as error:
            errors.append(error)
    raise errors[0]
