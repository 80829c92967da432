"""What a fitted model says, as tables and graphs."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted

from .._runtime._checks import check_choice
from ..inputs._foreign import to_numpy
from ..inputs._times import places_of, time_text
from ..objective._adaptive import partial_correlations
from ..objective._settings import WEIGHTS
from ..objective._steps import compared_times, is_consecutive
from ..penalties import SquaredLoss
from ..prox._semidefinite import range_pairs
from ._moves import difference, step_verdicts

if TYPE_CHECKING:
    import networkx

    from ._base import NetworkEstimator


def fits_covariances(model: "NetworkEstimator") -> bool:
    return model.loss is SquaredLoss or (isinstance(model.loss, str) and model.loss == "squared")


def observed_precision(model: "NetworkEstimator") -> np.ndarray:
    """``Θ - L``, of shape (T, d, d)."""
    check_is_fitted(model)
    return model.precision_ - model.latent_


def covariance(model: "NetworkEstimator") -> np.ndarray:
    """``(Θ - L)⁻¹``, of shape (T, d, d). Under the squared loss, ``Θ - L`` itself."""
    if fits_covariances(model):
        return model.observed_precision_
    factor = torch.linalg.cholesky(torch.from_numpy(model.observed_precision_))
    return torch.cholesky_inverse(factor).contiguous().numpy()


def rank(model: "NetworkEstimator") -> np.ndarray:
    """The rank of each ``L_t``, of shape (T,)."""
    check_is_fitted(model)
    if not model.latent_.any():
        return np.zeros(len(model.latent_), dtype=np.int64)
    # The other eigenvalues are zero but for round-off; Θ's diagonal takes the units out.
    roots = np.sqrt(np.diagonal(model.precision_, 0, 1, 2))
    scaled = torch.from_numpy(model.latent_ / roots[:, :, None] / roots[:, None, :])
    values = range_pairs(scaled)[0]
    floor = 100 * torch.finfo(values.dtype).eps * values[:, -1:].clamp_min(1e-3)
    return (values > floor * scaled.shape[-1] ** 0.5).sum(-1).numpy()


def spreads_of(model: "NetworkEstimator") -> np.ndarray:
    """Return what each variable was divided by, as (1 or T, d)."""
    return model.scale_ * getattr(model, "volatility_", np.ones((1, 1)))


def in_units(model: "NetworkEstimator", stack: np.ndarray, units: str) -> np.ndarray:
    check_choice("units", units, ("data", "fitted"))
    spreads = spreads_of(model)
    return (
        stack
        if units == "data" or (spreads == 1).all()
        else stack * (spreads[:, :, None] * spreads[:, None, :])
    )


def solution_of(model: "NetworkEstimator") -> dict[str, torch.Tensor]:
    """Return the variables as a solve has them."""
    stacks = {"theta": model.precision_, "latent": model.latent_}
    return {
        name: torch.from_numpy(in_units(model, stacks[name], "fitted").astype(stacks[name].dtype))
        if name in stacks
        else value
        for name, value in model.result_.variables.items()
    }


def time_position(model: "NetworkEstimator", time: Any) -> int:
    """Return the position of a time label; a date may be given as text."""
    check_is_fitted(model)
    time = to_numpy(time)
    place = int(places_of([time], model.times_)[0])
    if place >= 0:
        return place
    texts = [time_text(label) for label in model.times_]
    if time_text(time) not in texts:
        raise ValueError(
            f"Time {time!r} is not one of times_, which run from {texts[0]} to {texts[-1]}. "
            "at(time) gives the model at another."
        )
    return texts.index(time_text(time))


def edges(
    model: "NetworkEstimator", time: Any = None, *, min_probability: float | None = None
) -> pd.DataFrame:
    """List the non-zero entries of Θ above the diagonal.

    Parameters
    ----------
    time : label, optional
        One of ``times_``. By default, all of them.
    min_probability : float, optional
        For `AutoLTGL`: list the pairs whose ``edge_probability_`` is at least this, whether they
        were selected or not. One that was not has the value 0, and no standard error.

    Returns
    -------
    DataFrame
        ``time``, ``source``, ``target``, ``precision`` (``Θ_ij``) and ``partial_correlation``
        (``-Θ_ij / sqrt(Θ_ii Θ_jj)``, given the other variables and the hidden factors).
        For `AutoLTGL`, also the latter's ``standard_error``, and the posterior ``probability``
        that the pair is an edge; after `edge_stability`, also ``stability``.
    """
    check_is_fitted(model)
    first = 0 if time is None else time_position(model, time)
    listed = model.precision_ if min_probability is None else _likely(model, min_probability)
    t, i, j = np.nonzero(np.triu(listed[first : None if time is None else first + 1], 1))
    t = t + first
    roots = np.sqrt(np.diagonal(model.precision_, 0, 1, 2))
    columns = {
        "time": model.times_[t],
        "source": model.variables_[i],
        "target": model.variables_[j],
        "precision": model.precision_[t, i, j],
        "partial_correlation": -model.precision_[t, i, j] / roots[t, i] / roots[t, j] + 0.0,
    }
    for name in ("standard_error", "stability"):
        if hasattr(model, f"{name}_"):
            columns[name] = getattr(model, f"{name}_")[t, i, j]
    if hasattr(model, "edge_probability_"):
        columns["probability"] = model.edge_probability_[t, i, j]
    if "standard_error" in columns:
        columns["standard_error"][columns["precision"] == 0] = np.nan
    return pd.DataFrame(columns)


def _likely(model: "NetworkEstimator", least: Any) -> np.ndarray:
    if not hasattr(model, "edge_probability_"):
        raise ValueError(
            "min_probability needs edge_probability_, which only a fit of AutoLTGL by this "
            "release has. For the convex models, see edge_stability."
        )
    if isinstance(least, bool) or not isinstance(least, Real) or not 0 <= float(least) <= 1:
        raise ValueError(f"min_probability must be a number from 0 to 1, not {least!r}.")
    return model.edge_probability_ >= least


def _changes(
    model: "NetworkEstimator", units: str
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Return where each step starts and ends, and how the matrices change over it."""
    check_is_fitted(model)
    starts, ends = compared_times(model)
    stacks = (in_units(model, x, units) for x in (model.precision_, model.latent_))
    sparse, latent = (difference(x[ends], x[starts]) for x in stacks)
    return starts, ends, {"sparse": sparse, "latent": latent, "observed": sparse - latent}


def temporal_deviation(
    model: "NetworkEstimator", units: str = "data", *, changes: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Measure how much the model changes over each step.

    A step is a pair of times that ``coupling`` or ``latent_coupling`` compares: by default,
    each time and the next.

    Parameters
    ----------
    units : {"data", "fitted"}, default "data"
        "fitted" takes out the standard deviations and the volatility, if the model did.
    changes : DataFrame, optional
        From `detect_changes`. It adds two columns of text: ``passed`` names the kinds of change
        that are significant at each step, and ``not_passed`` says "network" or "latent" where the
        model has such a change that is not.

    Returns
    -------
    DataFrame
        ``time_from``, ``time_to``, and the Frobenius norm of the change in Θ (``sparse``),
        L (``latent``) and Θ - L (``observed``).
    """
    starts, ends, moves = _changes(model, units)
    norms = {name: np.linalg.norm(x, axis=(1, 2)) for name, x in moves.items()}
    labels = {"time_from": model.times_[starts], "time_to": model.times_[ends]}
    table = pd.DataFrame(
        labels | norms | ({} if changes is None else step_verdicts(model, changes))
    )
    if not is_consecutive(starts, ends, len(model.times_)):
        # Labels alone do not tell a picture of this table that times are skipped.
        table.attrs["consecutive"] = False
    return table


def change_points(
    model: "NetworkEstimator",
    top: int = 5,
    units: str = "fitted",
    *,
    changes: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Rank the steps of `temporal_deviation` by how much Θ - L changed.

    Noise has a largest step too: `detect_changes` tells which changes are real.

    Parameters
    ----------
    top : int, default 5
        How many edges and nodes to list for each step.
    units : {"fitted", "data"}, default "fitted"
    changes : DataFrame, optional
        Both as in `temporal_deviation`.

    Returns
    -------
    DataFrame
        The columns of `temporal_deviation`, largest ``observed`` first, and:
        ``latent_share``, ``latent² / (sparse² + latent²)``; ``edges``, tuples of (source,
        target, change in partial correlation); ``nodes``, the variables whose rows of Θ - L
        changed most.
    """
    table = model.temporal_deviation(units, changes=changes)
    total = table["sparse"] ** 2 + table["latent"] ** 2
    table["latent_share"] = table["latent"] ** 2 / total.where(total > 0, 1.0)
    i, j = np.triu_indices(len(model.variables_), 1)
    names = model.variables_.tolist()
    starts, ends, moves = _changes(model, units)
    strengths = partial_correlations(model.precision_)[:, i, j]
    table["edges"] = [
        [(names[i[k]], names[j[k]], float(move[k])) for k in largest_places(move, top)]
        for move in difference(strengths[ends], strengths[starts])
    ]
    by_node = np.linalg.norm(moves["observed"], axis=2)
    table["nodes"] = [[names[k] for k in largest_places(sizes, top)] for sizes in by_node]
    return table.sort_values("observed", ascending=False, kind="stable", ignore_index=True)


def to_networkx(model: "NetworkEstimator", time: Any) -> "networkx.Graph":
    """Return the network at one time.

    Parameters
    ----------
    time : label
        One of ``times_``.

    Returns
    -------
    networkx.Graph
        Every variable is a node. Edges carry the columns of `edges`, and ``weight``, the
        absolute partial correlation.
    """
    import networkx

    graph = networkx.Graph(time=time_text(model.times_[time_position(model, time)]))
    graph.add_nodes_from(model.variables_.tolist())
    for edge in model.edges(time).drop(columns="time").to_dict("records"):
        ends = edge.pop("source"), edge.pop("target")
        graph.add_edge(*ends, weight=abs(edge["partial_correlation"]), **edge)
    return graph


def largest_places(values: np.ndarray, count: int) -> np.ndarray:
    """Return where the largest non-zero absolute values are."""
    places = np.flatnonzero(values)
    return places[np.argsort(-np.abs(values[places]), kind="stable")[:count]]


def is_standardized(model: "NetworkEstimator") -> bool:
    return bool((spreads_of(model) != 1).any())


def fitted_weights(model: "NetworkEstimator") -> dict[str, Any]:
    """Return those of the four weights that the fit used."""
    return {name: getattr(model, f"{name}_") for name in WEIGHTS if hasattr(model, f"{name}_")}
