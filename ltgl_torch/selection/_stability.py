"""How often each edge survives when the rows are subsampled."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted
from tqdm.auto import tqdm

from .._warnings import warn
from ..data._rows import Rows
from ..models._base import NetworkEstimator
from ..models._storage import refuse_unloaded
from ._checks import check_count, check_model
from ._folds import explain_lost
from ._quiet import quietly
from ._ranges import WEIGHTS
from ._splits import MonteCarloCV
from ._trial import fit_or_interrupt
from ._warm_starts import Stages, portable
from ._workers import open_workers


def edge_stability(
    model: NetworkEstimator,
    X: Any,
    y: Any = None,
    groups: Any = None,
    *,
    n_subsamples: int = 50,
    fraction: float = 0.5,
    contiguous: bool = False,
    n_jobs: int | None = 1,
    devices: Sequence[Any] | None = None,
    scheduler: Any = None,
    random_state: Any = None,
    verbose: bool = False,
) -> np.ndarray:
    """Refit on subsamples, and return the share of them in which each ``Θ_t,ij`` is not zero.

    Every refit uses the weights of the fitted model, or its strictness. The result also becomes
    ``model.stability_``, which ``edges()`` shows and ``save`` keeps.

    Parameters
    ----------
    model : fitted estimator
    X, y
        The data it was fitted to.
    groups : sequence, optional
        A label for each row. Rows with the same label are left out together.
    n_subsamples : int, default 50
    fraction : float, default 0.5
        The share of each time's rows in a subsample, drawn without replacement.
    contiguous : bool, default False
        Leave out one block of neighbouring rows from each time.
    n_jobs, devices, scheduler, random_state, verbose
        As in `BayesianSearch`.

    Returns
    -------
    ndarray of shape (T, d, d)
        Symmetric, between 0 and 1, with ones on the diagonal.
    """
    check_model(model)
    check_is_fitted(model, msg="Fit the model first: edge_stability reuses its weights.")
    check_count("n_subsamples", n_subsamples, 1)
    if not isinstance(fraction, float | np.floating) or not 0 < fraction < 1:
        raise ValueError(f"fraction must lie between 0 and 1, not {fraction!r}.")
    rows = model._rows(X, y, groups)
    model._check_fitted_to(rows)
    params = model.get_params(deep=False)
    params |= {name: False for name in ("verbose", "warm_start") if name in params}
    params |= {name: getattr(model, f"{name}_") for name in WEIGHTS if name in params}
    refuse_unloaded(params)
    cv = MonteCarloCV(
        n_subsamples, 1 / (1 - fraction), contiguous=contiguous, random_state=random_state
    )
    subsamples = [kept for kept, _ in cv.split(rows.values, rows.time_index, groups)]
    refit = partial(_support, type(model), params, portable(getattr(model, "_stages", ())))

    counts, lost, unconverged = np.zeros(model.precision_.shape), {}, 0
    with (
        open_workers(n_jobs, devices, scheduler) as workers,
        tqdm(desc="Stability", total=n_subsamples, unit=" fits", disable=not verbose) as bar,
    ):
        waiting = list(range(n_subsamples))
        while waiting:
            size = workers.count()
            batch, waiting = waiting[:size], waiting[size:]
            for number, support, converged, error in workers.run(
                [partial(refit, n, rows.take(subsamples[n])) for n in batch]
            ):
                counts += support
                unconverged += not converged
                if error:
                    lost[number] = error, subsamples[number]
                bar.update()
    if len(lost) == n_subsamples:
        raise ValueError(f"No subsample can be fitted. {explain_lost('subsample', rows, lost)}")
    if lost:
        message = f"{len(lost)} of {n_subsamples} subsamples are left out."
        warn(f"{message} {explain_lost('subsample', rows, lost)}")
    if unconverged:
        message = f"{unconverged} of {n_subsamples} subsamples did not converge. Raise max_iter."
        warn(message, ConvergenceWarning)
    model.stability_ = counts / (n_subsamples - len(lost))
    return model.stability_


def _support(
    kind: type[NetworkEstimator],
    params: dict[str, Any],
    start: Stages,
    number: int,
    rows: Rows,
    device: Any,
) -> tuple[int, np.ndarray | bool, bool, str]:
    """Return the number, where Θ is not zero, whether the fit converged, and any refusal."""
    model = kind(**params | ({} if device is None else {"device": device}))
    try:
        with quietly():
            fit_or_interrupt(model, model._moments(rows), start)
    except MemoryError:
        raise  # Not this subsample's fault.
    except ValueError as error:
        return number, False, True, str(error)
    return number, model.precision_ != 0, model.converged_, ""
