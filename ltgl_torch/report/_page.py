"""The HTML report."""

import json
import os
from collections.abc import Mapping, Sequence
from importlib import resources
from string import Template
from typing import Any

import pandas as pd

from .. import __version__
from .._runtime._files import write_text
from .._runtime._warnings import count
from ..inputs._times import places_of, time_text
from ..models._base import NetworkEstimator
from . import _sections as sections
from ._findings import find
from ._html import join
from ._regimes import regimes_section
from ._slider import slider_data
from ._style import printable


def write_report(
    model: NetworkEstimator,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    notes: str | Sequence[str] = (),
    cautions: str | Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    search: Any = None,
    changes: pd.DataFrame | None = None,
    factor_scores: pd.DataFrame | None = None,
    rotation: str | None = None,
    row_times: Any = None,
) -> None:
    """Write one HTML page that needs no other file and no connection, atomically.

    It opens with the findings, and has the network with a time slider, the deviation plot, the
    strongest edges and the settings. Where edges are left out to keep it small, it says so.

    Parameters
    ----------
    model : fitted estimator
        A loaded one serves too.
    path : path-like
    title : str, optional
    notes : str or sequence of str
        Lines about the data, such as ``samples.describe()``.
    cautions : str or sequence of str
        Warnings to show above the findings.
    settings : dict, optional
        More rows for the table of settings.
    search : fitted BayesianSearch, or its ``trials_``, optional
    changes : DataFrame, optional
        From `detect_changes`, best with ``all_steps=True``. Without it the page claims no change.
    factor_scores : DataFrame, optional
        From the model's ``factor_scores``.
    rotation : {None, "varimax"}, optional
        Of the loadings. Give the one that the scores have.
    row_times : sequence, optional
        For `RegimeLTGL`: each row's date or number, for the timeline.
    """
    findings = find(model, changes)
    start = findings.changes[0].place if findings.changes else 0
    data = json.dumps(slider_data(model, start, changes), separators=(",", ":"), allow_nan=False)
    below = join(
        sections.verdict_section(model, changes),
        sections.change_section(model, findings.changes, changes),
        sections.edges_section(model, changes),
        sections.structure_section(model, start),
        sections.factor_section(model, _in_time_order(factor_scores, model), rotation),
        sections.search_section(getattr(search, "trials_", search)),
        sections.data_section(model, _lines(notes)),
        sections.settings_section(model, settings or {}),
    )
    default_title = "A network over time" if len(model.times_) > 1 else "A network"
    page = Template(_asset("page.html")).substitute(
        title=join(printable(title or default_title)),
        scope=join(_scope(model)),
        findings=join(
            sections.findings_section(model, findings, _lines(cautions)),
            regimes_section(model, row_times),
        ),
        sections=below,
        version=__version__,
        style=_asset("page.css"),
        script=_asset("page.js"),
        # Without "<", no name can end the script element.
        data=data.replace("<", "\\u003c"),
    )
    write_text(path, page)


def _in_time_order(scores: pd.DataFrame | None, model: NetworkEstimator) -> pd.DataFrame | None:
    if scores is None:
        return None
    return scores.iloc[places_of(scores.index, model.times_).argsort(kind="stable")]


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _lines(text: str | Sequence[str]) -> list[str]:
    return [printable(line) for line in (text.splitlines() if isinstance(text, str) else text)]


def _scope(model: NetworkEstimator) -> str:
    first, last = (printable(time_text(time)) for time in model.times_[[0, -1]])
    times = (
        f"{len(model.times_):,} times, {first} to {last}" if len(model.times_) > 1 else "one time"
    )
    variables, rows = count(len(model.variables_), "variable"), int(model.n_samples_.sum())
    return f"{variables} · {times} · {count(rows, 'sample')}"
