"""What a fitted model says, as tables and graphs."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted

from ..admm import Result
from ..data._interface import time_text, to_numpy
from ..penalties import SquaredLoss
from ..prox._interface import range_pairs
from ._adaptive import partial_correlations
from ._factors import aligned_loadings
from ._steps import compared_times, is_consecutive

if TYPE_CHECKING:
    import networkx


class Readouts:
    """The read-outs of every estimator."""

    precision_: np.ndarray
    latent_: np.ndarray
    scale_: np.ndarray
    times_: np.ndarray
    variables_: np.ndarray
    result_: Result
    loss: Any = "gaussian"

    @property
    def _fits_covariances(self) -> bool:
        return self.loss is SquaredLoss or (isinstance(self.loss, str) and self.loss == "squared")

    @cached_property
    def observed_precision_(self) -> np.ndarray:
        """``Θ - L``, of shape (T, d, d)."""
        check_is_fitted(self)
        return self.precision_ - self.latent_

    @cached_property
    def covariance_(self) -> np.ndarray:
        """``(Θ - L)⁻¹``, of shape (T, d, d). Under the squared loss, ``Θ - L`` itself."""
        if self._fits_covariances:
            return self.observed_precision_
        factor = torch.linalg.cholesky(torch.from_numpy(self.observed_precision_))
        return torch.cholesky_inverse(factor).contiguous().numpy()

    @cached_property
    def rank_(self) -> np.ndarray:
        """The rank of each ``L_t``, of shape (T,)."""
        check_is_fitted(self)
        if not self.latent_.any():
            return np.zeros(len(self.latent_), dtype=np.int64)
        # The other eigenvalues are zero but for round-off; Θ's diagonal takes the units out.
        roots = np.sqrt(np.diagonal(self.precision_, 0, 1, 2))
        scaled = torch.from_numpy(self.latent_ / roots[:, :, None] / roots[:, None, :])
        values = range_pairs(scaled)[0]
        floor = 100 * torch.finfo(values.dtype).eps * values[:, -1:].clamp_min(1e-3)
        return (values > floor * scaled.shape[-1] ** 0.5).sum(-1).numpy()

    def _spreads(self) -> np.ndarray:
        """Return what each variable was divided by, as (1 or T, d)."""
        return self.scale_ * getattr(self, "volatility_", np.ones((1, 1)))

    def _in_units(self, stack: np.ndarray, units: str) -> np.ndarray:
        if units not in ("data", "fitted"):
            raise ValueError(f"units must be 'data' or 'fitted', not {units!r}.")
        spreads = self._spreads()
        return (
            stack
            if units == "data" or (spreads == 1).all()
            else stack * (spreads[:, :, None] * spreads[:, None, :])
        )

    def _solution(self) -> dict[str, torch.Tensor]:
        """Return the variables as a solve has them."""
        stacks = {"theta": self.precision_, "latent": self.latent_}
        return {
            name: torch.from_numpy(
                self._in_units(stacks[name], "fitted").astype(stacks[name].dtype)
            )
            if name in stacks
            else value
            for name, value in self.result_.variables.items()
        }

    def _time_index(self, time: Any) -> int:
        """Return the position of a time label; a date may be given as text."""
        check_is_fitted(self)
        time = to_numpy(time)
        place = int(pd.Index(self.times_).get_indexer([time])[0])
        if place >= 0:
            return place
        texts = [time_text(label) for label in self.times_]
        if time_text(time) not in texts:
            raise ValueError(
                f"Time {time!r} is not one of times_, which run from {texts[0]} to {texts[-1]}. "
                "at(time) gives the model at another."
            )
        return texts.index(time_text(time))

    def edges(self, time: Any = None) -> pd.DataFrame:
        """List the non-zero entries of Θ above the diagonal.

        Parameters
        ----------
        time : label, optional
            One of ``times_``. By default, all of them.

        Returns
        -------
        DataFrame
            ``time``, ``source``, ``target``, ``precision`` (``Θ_ij``) and ``partial_correlation``
            (``-Θ_ij / sqrt(Θ_ii Θ_jj)``, given the other variables and the hidden factors).
            For `AutoLTGL`, also the latter's ``standard_error``; after `edge_stability`, also
            ``stability``.
        """
        check_is_fitted(self)
        first = 0 if time is None else self._time_index(time)
        t, i, j = np.nonzero(
            np.triu(self.precision_[first : None if time is None else first + 1], 1)
        )
        t = t + first
        roots = np.sqrt(np.diagonal(self.precision_, 0, 1, 2))
        columns = {
            "time": self.times_[t],
            "source": self.variables_[i],
            "target": self.variables_[j],
            "precision": self.precision_[t, i, j],
            "partial_correlation": -self.precision_[t, i, j] / roots[t, i] / roots[t, j],
        }
        for name in ("standard_error", "stability"):
            if hasattr(self, f"{name}_"):
                columns[name] = getattr(self, f"{name}_")[t, i, j]
        return pd.DataFrame(columns)

    def _changes(self, units: str) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Return where each step starts and ends, and how the matrices change over it."""
        check_is_fitted(self)
        starts, ends = compared_times(self)
        stacks = (self._in_units(x, units) for x in (self.precision_, self.latent_))
        sparse, latent = (_difference(x[ends], x[starts]) for x in stacks)
        return starts, ends, {"sparse": sparse, "latent": latent, "observed": sparse - latent}

    def temporal_deviation(self, units: str = "data") -> pd.DataFrame:
        """Measure how much the model changes over each step.

        A step is a pair of times that ``coupling`` or ``latent_coupling`` compares: by default,
        each time and the next.

        Parameters
        ----------
        units : {"data", "fitted"}, default "data"
            "fitted" takes out the standard deviations and the volatility, if the model did.

        Returns
        -------
        DataFrame
            ``time_from``, ``time_to``, and the Frobenius norm of the change in Θ (``sparse``),
            L (``latent``) and Θ - L (``observed``).
        """
        starts, ends, changes = self._changes(units)
        norms = {name: np.linalg.norm(x, axis=(1, 2)) for name, x in changes.items()}
        labels = {"time_from": self.times_[starts], "time_to": self.times_[ends]}
        table = pd.DataFrame(labels | norms)
        if not is_consecutive(starts, ends, len(self.times_)):
            # Labels alone do not tell a picture of this table that times are skipped.
            table.attrs["consecutive"] = False
        return table

    def change_points(self, top: int = 5, units: str = "fitted") -> pd.DataFrame:
        """Rank the steps of `temporal_deviation` by how much Θ - L changed.

        Noise has a largest step too: `detect_changes` tells which changes are real.

        Parameters
        ----------
        top : int, default 5
            How many edges and nodes to list for each step.
        units : {"fitted", "data"}, default "fitted"
            As in `temporal_deviation`.

        Returns
        -------
        DataFrame
            The columns of `temporal_deviation`, largest ``observed`` first, and:
            ``latent_share``, ``latent² / (sparse² + latent²)``; ``edges``, tuples of (source,
            target, change in partial correlation); ``nodes``, the variables whose rows of Θ - L
            changed most.
        """
        table = self.temporal_deviation(units)
        total = table["sparse"] ** 2 + table["latent"] ** 2
        table["latent_share"] = table["latent"] ** 2 / total.where(total > 0, 1.0)
        i, j = np.triu_indices(len(self.variables_), 1)
        names = self.variables_.tolist()
        starts, ends, changes = self._changes(units)
        strengths = partial_correlations(self.precision_)[:, i, j]
        table["edges"] = [
            [(names[i[k]], names[j[k]], float(move[k])) for k in largest_places(move, top)]
            for move in _difference(strengths[ends], strengths[starts])
        ]
        by_node = np.linalg.norm(changes["observed"], axis=2)
        table["nodes"] = [[names[k] for k in largest_places(sizes, top)] for sizes in by_node]
        return table.sort_values("observed", ascending=False, kind="stable", ignore_index=True)

    def latent_factors(self) -> np.ndarray:
        """Factorise ``L_t = B_t B_tᵀ``, each ``B_t`` rotated to be closest to the one before.

        The loadings are identified only up to a rotation: ``B_t R`` fits equally well for any
        orthogonal ``R``. The alignment makes columns comparable over time; it does not make them
        the true factors.

        Returns
        -------
        ndarray of shape (T, d, max(rank_))
        """
        return aligned_loadings(self.latent_, self.precision_, self.rank_)

    def to_networkx(self, time: Any) -> "networkx.Graph":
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

        graph = networkx.Graph(time=time_text(self.times_[self._time_index(time)]))
        graph.add_nodes_from(self.variables_.tolist())
        for edge in self.edges(time).drop(columns="time").to_dict("records"):
            ends = edge.pop("source"), edge.pop("target")
            graph.add_edge(*ends, weight=abs(edge["partial_correlation"]), **edge)
        return graph


def _difference(after: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Subtract, without the round-off that a change of units leaves in equal values."""
    change = after - before
    return np.where(np.abs(change) > 16 * np.finfo(change.dtype).eps * np.abs(after), change, 0)


def largest_places(values: np.ndarray, count: int) -> np.ndarray:
    """Return where the largest non-zero absolute values are."""
    places = np.flatnonzero(values)
    return places[np.argsort(-np.abs(values[places]), kind="stable")[:count]]
