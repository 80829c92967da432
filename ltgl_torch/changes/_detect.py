"""The public function: three kinds of test, kept from speaking for one another, in one table."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from .._runtime._checks import as_seed
from .._runtime._threads import threads_for
from .._runtime._warnings import warn
from .._runtime._workers import open_workers
from ..admm._setup.compile import is_users
from ..covariance._em import adjusted
from ..covariance._ranks import scores_by_time
from ..covariance._state import RowOptions
from ..inputs._rows import as_rows
from ..models._base import NetworkEstimator, fitted_model
from ..models._reading import as_fitted
from ..models._readouts import fitted_weights, largest_places
from ..objective._adaptive import partial_correlations
from ..objective._couplings import both_couplings
from ..objective._settings import PENALTY_OF
from ..penalties import Penalty
from ..structure._links import Links, links_of
from ._background import Background, background_of, couplings_of
from ._features import factors_moved, latent_features, network_features, scale_features
from ._scan import units_of
from ._segments import Segmenter, Step

KINDS = {"network": network_features, "latent": latent_features, "scale": scale_features}
COLUMNS = ["time_from", "time_to", "kind", "p_value", "edges", "nodes"]
# With fewer rows, beyond those that the means use up, the model behind the tests means little.
_MIN_ROWS = 12
_LISTED_NODES = 5
# A partial correlation that the model moves by less has only the solver's error in it.
_STILL = 0.01
# The z from which the test counts as seeing a move that the model has.
_SEEN = 2.0
_OF_THE_DATA = "The test for changes examines the data, not the fit under its penalties."
Verdicts = dict[tuple[int, int], Step]


def detect_changes(
    model: NetworkEstimator,
    X: Any,
    y: Any = None,
    level: float = 0.05,
    groups: Any = None,
    random_state: Any = 0,
    *,
    covariates: Any = None,
    all_steps: bool = False,
    n_jobs: int | None = 1,
    scheduler: Any = None,
    verbose: bool = False,
) -> pd.DataFrame:
    """Test whether the series changed, when, and whether in its network, factors or scale.

    For each kind, every row gives products whose mean moves with that kind alone. The statistic of
    a stretch of times is ``Σ max(z² - c, 0)``, where ``z`` compares a product's mean inside and
    outside it. The largest is set against its values when the rows are shuffled over the times. The
    series is split at a change, and each side is tested again.

    Parameters
    ----------
    model : fitted estimator or search
        The test is of the data, not of this fit, so the model's penalties play no part. The model
        says which times to compare and how rows are centred. If its covariances come from ranks,
        the normal scores at each time are tested, and those have no scale. The nuisance parameters
        come from a default `AutoLTGL`, which is fitted here unless the model is one.
    X, y
        The data it was fitted to. They may hold NaN. Rows whose ``sample_weight`` was under a
        thousandth of the largest are left out, and the others count equally.
    level : float, default 0.05
        The chance of any false change, over all steps and kinds.
    groups : sequence, optional
        A label for each row. A group's rows of one time are shuffled together, and a group that is
        seen at several times only within itself.
    random_state : int, default 0
    covariates : array or DataFrame, optional
        As in ``fit``: they are regressed out first. They are needed if the fit had them.
    all_steps : bool, default False
        Return a row for every step and kind, with the columns ``statistic``, ``threshold`` and
        ``passed`` as well.
    n_jobs, scheduler, verbose
        As in `BayesianSearch`. Each kind is one job.

    Returns
    -------
    DataFrame
        The changes that pass, perhaps none. ``kind`` is "network", "latent" or "scale", and a step
        may have a row for each. ``p_value`` allows for all steps and kinds. ``edges`` holds
        (source, target, change in partial correlation), and ``nodes`` the variables most involved.
        ``attrs`` holds ``level``, ``tested``, the ``kinds`` that were tested, and a ``note`` if the
        model has temporal penalties.

    Warns
    -----
    UserWarning
        If there are too few rows to test, in which case no change is returned; or if the model has
        a penalty of your own, which the test does not use.
    """
    model = fitted_model(model, "detect_changes follows its times.")
    if not isinstance(level, Real) or not 1e-4 <= float(level) < 1:
        raise ValueError(f"level must be a number from 0.0001 to below 1, not {level!r}.")
    rows, seed = (
        as_fitted(model, as_rows(X, y, groups, None, covariates, allow_gaps=True)),
        as_seed(random_state),
    )
    sparse, latent = (links_of(x, model.times_) for x in both_couplings(couplings_of(model)))
    links = dict.fromkeys(KINDS, sparse) | {"latent": latent}
    if model.covariance != "empirical":
        rows = replace(scores_by_time(adjusted(rows, RowOptions())[0]), covariates=None)
        del links["scale"]

    records: list[dict[str, Any]] = []
    if any(len(link.pairs) for link in links.values()):
        with threads_for(model.precision_.size):
            known = background_of(model, rows, verbose)
            testers = {
                kind: Segmenter(
                    known, make, level / len(links), np.random.default_rng([seed, number])
                )
                for number, (kind, make) in enumerate(KINDS.items())
                if kind in links
            }
            if _can_test(known, level):
                verdicts = _run(testers, links, n_jobs, scheduler, verbose)
                records = _records(testers, verdicts, model, seed)
    table = pd.DataFrame(records, columns=[*COLUMNS, "statistic", "threshold", "passed"])
    table = table.astype(
        {"passed": bool} | dict.fromkeys(["p_value", "statistic", "threshold"], float)
    )
    for name in COLUMNS[:2]:
        table[name] = model.times_[table[name].to_numpy(int)]
    table = table if all_steps else table.loc[table["passed"], COLUMNS].reset_index(drop=True)
    table.attrs = {"level": float(level), "tested": bool(records), "kinds": [*links]}
    if fitted_weights(model).keys() & PENALTY_OF or model.terms:
        table.attrs["note"] = _OF_THE_DATA
    if own := _own_penalties(model):
        warn(f"{_OF_THE_DATA} The result would be the same without {' and '.join(own)}.")
    return table


def _own_penalties(model: NetworkEstimator) -> list[str]:
    """Return the names of the penalties that the user wrote."""
    given = [getattr(model, name, None) for name in PENALTY_OF.values()]
    given += [getattr(term, "penalty", None) for term in (model.terms or {}).values()]
    parts = (part for x in given if isinstance(x, Penalty) for part in x.modules())
    return sorted({type(part).__name__ for part in parts if is_users(part)})


def _can_test(known: Background, level: float) -> bool:
    ways = units_of(known.times, known.groups).log_arrangements()
    if known.freedom.sum() >= _MIN_ROWS and ways >= math.log(4 * len(KINDS) / level):
        return True
    what = "rows" if known.groups is None else "rows or groups"
    warn(
        f"There are too few {what} to test for changes at level {level:g}, so nothing was tested. "
        "This does not show that nothing changed."
    )
    return False


def _run(
    testers: dict[str, Segmenter],
    links: dict[str, Links],
    n_jobs: int | None,
    scheduler: Any,
    verbose: bool,
) -> dict[str, Verdicts]:
    jobs = [partial(_job, kind, tester, links[kind]) for kind, tester in testers.items()]
    with open_workers(n_jobs, None, scheduler) as workers:
        bar = tqdm(
            workers.run(jobs), "Testing changes", len(jobs), unit=" kinds", disable=not verbose
        )
        return dict(iter(bar))


def _job(kind: str, tester: Segmenter, links: Links, _device: Any) -> tuple[str, Verdicts]:
    with threads_for(tester.known.theta.size):
        return kind, tester.steps(links)


def _records(
    testers: dict[str, Segmenter], verdicts: dict[str, Verdicts], model: NetworkEstimator, seed: int
) -> list[dict[str, Any]]:
    names, records = model.variables_.tolist(), []
    for kind, tester in testers.items():
        # A worker's copy of the generator has moved on, and this one has not.
        tester = replace(tester, rng=np.random.default_rng(seed))
        for pair, step in verdicts[kind].items():
            if kind != "network" and step.has_changed:
                step = _beyond_network(tester, kind, pair, step)
            edges, nodes = (
                _behind(tester, kind, step.sides, names) if step.has_changed else ([], [])
            )
            p_value = len(testers) * step.p_value if step.has_changed else math.nan
            values = *pair, kind, p_value, edges, nodes
            figures = {"statistic": step.statistic, "threshold": step.threshold}
            records.append(
                dict(zip(COLUMNS, values, strict=True)) | figures | {"passed": step.has_changed}
            )
    return sorted(records, key=lambda record: (record["time_to"], record["time_from"]))


def _beyond_network(tester: Segmenter, kind: str, pair: tuple[int, int], step: Step) -> Step:
    """Keep a change at a step where edges moved only if it shows on the other variables too."""
    known = tester.known
    before, after = known.theta[list(pair)]
    roots = np.sqrt(before.diagonal())
    moves = np.abs(after - before) / np.outer(roots, roots) * (1 - np.eye(len(roots)))
    others = np.flatnonzero(moves.max(0) < _STILL)
    if len(others) == len(roots):
        return step
    if kind == "latent":
        is_real = factors_moved(known, step.sides, others, tester.level / len(known.theta))
    else:
        narrowed = replace(
            tester, make=partial(scale_features, among=others if len(others) else None)
        )
        z, offsets, _ = _z_scores(narrowed, step.sides)
        is_real = bool((z**2 - offsets).clip(0).sum() > step.threshold)
    # What the network's change accounts for is no evidence of this kind.
    return step if is_real else Step(0.0, step.threshold)


def _z_scores(tester: Segmenter, sides: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, Any]:
    times = np.concatenate(sides)
    if (sums := tester.sums(times)) is None:
        return np.zeros(0), np.zeros(0), None
    return sums.z_scores(0, len(sides[0]), len(times)), sums.features.offsets, sums


def _behind(
    tester: Segmenter, kind: str, sides: list[np.ndarray], names: Sequence[Any]
) -> tuple[list[tuple[Any, Any, float]], list[Any]]:
    """Return the edges and the variables that carry a change, the clearest first."""
    z, offsets, sums = _z_scores(tester, sides)
    if sums is None:
        return [], []
    nodes, shares, edges = sums.features.nodes, np.zeros(len(names) + 1), []
    if kind == "scale":
        # Signed, so that a change in all variables names those that moved furthest with it.
        shares[nodes[1:, 0]] = z[1:] + z[0] / math.sqrt(len(names))
    elif kind == "latent":
        np.add.at(shares, nodes, (z**2 - offsets).clip(0)[:, None])
    else:
        moves = _edge_moves(tester.known, sides, z, sums.features.inflation)
        clear = largest_places(z * (moves != 0), len(z))
        edges = [(names[nodes[k, 0]], names[nodes[k, 1]], float(moves[k])) for k in clear]
        np.add.at(shares, nodes[clear], np.square(z[clear, None]))
    return edges, [names[k] for k in largest_places(shares[:-1], _LISTED_NODES)]


def _edge_moves(
    known: Background, sides: list[np.ndarray], z: np.ndarray, inflation: np.ndarray
) -> np.ndarray:
    """Return the change in each partial correlation that both the model and the test see.

    The test alone would also name a changed edge's neighbours, and decides only if it must.
    """
    before, after = (known.mean(partial_correlations(known.theta[side]), side) for side in sides)
    moves = (after - before)[np.triu_indices(len(before), 1)]
    if (is_agreed := (np.abs(moves) > _STILL) & (z * np.sign(moves) > _SEEN)).any():
        return moves * is_agreed
    errors = np.sqrt(inflation * sum(1 / max(len(known.rows_of(side)[0]), 1) for side in sides))
    return z * errors * (z**2 >= min(2 * math.log(10 * len(z)), np.square(z).max()))
