"""The parts of the report that need no script."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._runtime._warnings import count
from ..inputs._times import time_text
from ..models._base import NetworkEstimator
from ..models._moves import passed
from ..models._readouts import is_standardized, largest_places, time_position
from ..objective._steps import compared_times
from ._changes import KINDS, plot_tests, size_text
from ._diagnostics import plot_convergence, plot_search
from ._edges import edge_series
from ._factors import plot_loadings, plot_scores
from ._findings import Change, Findings, signed, steps_are_consecutive
from ._html import Markup, join, note, picture, section, table, tag
from ._matrices import plot_matrix
from ._series import plot_counts, plot_deviation, plot_edges, plot_rank, plot_scale
from ._style import GREEN, moment, printable

_WIDE, _HALF = (10.5, 3.2), (5.2, 2.9)
_LISTED_EDGES, _LISTED_MOVES = 15, 6
_MEANINGS = {
    "strictness": "Higher gives fewer links, factors and changes",
    "alpha": "Higher gives fewer links",
    "tau": "Higher gives fewer hidden factors",
    "beta": "Higher gives a steadier network",
    "eta": "Higher gives steadier hidden factors",
    "psi": "How the network may change",
    "phi": "How the hidden factors may change",
    "center": "Which mean was subtracted",
    "standardize": "Whether each variable was scaled to unit variance",
    "adaptive": "Whether a second fit favoured the strong links",
}


def findings_section(
    model: NetworkEstimator, findings: Findings, cautions: Sequence[str]
) -> Markup:
    sentences = dict(findings.sentences)
    alarms = [*([] if model.converged_ else [sentences.pop("Fit")]), *cautions]
    return section(
        "findings",
        "Findings",
        *(tag("p", text, class_="caution") for text in alarms),
        tag("dl", *(join(tag("dt", topic), tag("dd", text)) for topic, text in sentences.items())),
    )


def verdict_section(model: NetworkEstimator, tested: pd.DataFrame | None) -> Markup:
    if tested is None or not tested.attrs.get("tested", True):
        return Markup()
    header = [
        "Step",
        "What changed",
        "Size",
        "p-value",
        "Variables most involved",
        "Links that moved",
    ]
    rows = [_tested_row(model, row) for row in passed(tested).itertuples()]
    plot = ""
    if "statistic" in tested:
        plot = join(
            picture(lambda ax: plot_tests(model, tested, ax=ax), _WIDE, "The test at each step"),
            note(
                "Filled points passed the test. The threshold allows for every step and kind, so "
                "the level is the chance of any false change in the whole series. A point above "
                "the threshold stays open if the fit has no such move there, or a small one."
            ),
        )
    outcome = table(header, rows) if rows else tag("p", "No single change passed.")
    lead = ""
    if course := tested.attrs.get("course"):
        lead = tag("p", f"The network {course}. Its rows below are single steps of that course.")
    return section("tests", "What changed", lead, plot, outcome)


def _tested_row(model: NetworkEstimator, row: Any) -> list[Any]:
    start, end = map(partial(time_position, model), (row.time_from, row.time_to))
    name = " → ".join(printable(time_text(model.times_[place])) for place in (start, end))
    values = [signed(edge[2]) for edge in row.edges]
    if hasattr(row, "before"):
        values = [f"{signed(a)} → {signed(b)}" for a, b in zip(row.before, row.after, strict=True)]
    for k, p_value in enumerate(getattr(row, "edge_p_values", ())):
        values[k] += f" (adjusted p = {p_value:.1g})"
    listed = zip(row.edges[:_LISTED_MOVES], values, strict=False)
    links = [printable(f"{a} – {b}: {value}") for (a, b, _), value in listed]
    more = len(row.edges) - len(links)
    return [
        tag("a", name, href="#network", data_from=start, data_time=end),
        KINDS[row.kind][0].capitalize(),
        size_text(row),
        f"{row.p_value:.2g}",
        ", ".join(map(printable, row.nodes)),
        join(*(tag("div", link) for link in links + [f"and {more} more"] * bool(more))),
    ]


def factor_section(
    model: NetworkEstimator, scores: pd.DataFrame | None, rotation: str | None
) -> Markup:
    if not model.rank_.any():
        return Markup()
    size = _WIDE[0], 1.9 + 0.3 * min(model.rank_.max(), 12)
    return section(
        "factors",
        "What the hidden factors are",
        picture(
            lambda ax: plot_loadings(model, rotation=rotation, ax=ax),
            size,
            "Loadings of the hidden factors",
        ),
        "" if scores is None else picture(lambda ax: plot_scores(scores, ax=ax), size, "Scores"),
        note(
            "A loading is a variable's correlation with a factor. A score is the factor's "
            "estimated value in one row, cut off at four standard deviations. The data fix "
            "only what the factors span together: any rotation of them fits as well."
        ),
    )


def change_section(
    model: NetworkEstimator, changes: list[Change], tested: pd.DataFrame | None
) -> Markup:
    if not len(compared_times(model)[0]):
        return Markup()
    way = "from the time before" if steps_are_consecutive(model) else "between two coupled times"
    units = (
        "standardised units, in which the model was fitted, so that every variable counts alike "
        "(temporal_deviation() and deviation.csv give the data's own units)"
        if is_standardized(model)
        else "the data's own units"
    )
    header = ["Step", "Size", "Where", "Variables most involved", "Links that moved most"]
    return section(
        "changes",
        "How the fitted model moves",
        picture(
            lambda ax: plot_deviation(model, changes=tested, ax=ax), _WIDE, "Change at each step"
        ),
        note(
            f"Each point is the size (Frobenius norm) of the change {way}, in "
            f"{units}. A peak describes the fitted model: it is not a test of significance."
        ),
        table(header, map(_change_row, changes)) if changes and tested is None else "",
        tag("h3", "Scale, apart from structure"),
        picture(lambda ax: plot_scale(model, ax=ax), (_WIDE[0], 2.4), "Scale over time"),
        note("How much each variable varies, given all the others and the hidden factors."),
    )


def _change_row(change: Change) -> list[Any]:
    labels = {"links": "links", "variances": "own variances", "hidden": "hidden factors"}
    shares = sorted(change.shares.items(), key=lambda item: -item[1])
    links = [f"{a} – {b}: {signed(old)} → {signed(new)}" for a, b, old, new in change.links]
    places = {"data_from": change.start_place, "data_time": change.place}
    return [
        tag("a", f"{change.start} → {change.end}", href="#network", **places),
        f"{change.size:.3g}",
        join(
            *(tag("div", f"{share:.0%} {labels[name]}") for name, share in shares if share >= 0.005)
        ),
        ", ".join(change.nodes),
        join(*(tag("div", link) for link in links or ["None by 0.005 or more"])),
    ]


def edges_section(model: NetworkEstimator, tested: pd.DataFrame | None) -> Markup:
    series = edge_series(model)
    if not len(series.source):
        return Markup()
    length, stability = len(model.times_), getattr(model, "stability_", None)
    header = ["Link", "Mean partial correlation", "Range", "Present at"]
    header = header if length > 1 else ["Link", "Partial correlation"]
    chances = getattr(model, "edge_probability_", None)
    header += ["Probability"] * (chances is not None)
    rows = []
    for k in largest_places(series.strength, _LISTED_EDGES):
        i, j, values = series.source[k], series.target[k], series.values[:, k]
        bar = tag(
            "span",
            class_="bar " + ("positive" if values.mean() > 0 else "negative"),
            style=f"width:{90 * abs(values.mean()) / series.strength.max():.0f}px",
        )
        row = [
            f"{printable(model.variables_[i])} – {printable(model.variables_[j])}",
            join(signed(values.mean()), bar),
            f"{signed(values.min())} to {signed(values.max())}",
            f"{np.count_nonzero(values):,} of {count(length, 'time')}",
        ]
        row = row[: 4 if length > 1 else 2]
        if chances is not None:
            row.append(f"{chances[values != 0, i, j].mean():.0%}")
        rows.append(row if stability is None else [*row, f"{stability[:, i, j].mean():.0%}"])
    moving = (
        join(
            tag("h3", "The links that varied most"),
            picture(lambda ax: plot_edges(model, changes=tested, ax=ax), _WIDE, "Links over time"),
        )
        if length > 1
        else ""
    )
    return section(
        "edges",
        "The strongest links",
        note(
            f"The top {len(rows)} of {count(len(series.source), 'pair')} ever linked, by mean "
            "absolute partial correlation."
            + " The penalty shrinks all values towards zero."
            * hasattr(model, "alpha_")
        ),
        table(header if stability is None else [*header, "Found in subsamples"], rows),
        moving,
    )


def structure_section(model: NetworkEstimator, place: int) -> Markup:
    time, has_latent = model.times_[place], bool(model.latent_.any())
    counts = np.count_nonzero(edge_series(model).values, axis=1)
    pictures = []
    if counts.any():
        pictures.append(picture(lambda ax: plot_matrix(model, time, ax=ax), (5.2, 4.6), "Θ"))
    if has_latent:
        pictures.append(
            picture(lambda ax: plot_matrix(model, time, matrix="latent", ax=ax), (5.2, 4.6), "L")
        )
    if len(counts) > 1 and counts.any():
        pictures.append(
            picture(
                lambda ax: plot_counts(model.times_, counts, "Links", GREEN, ax), _HALF, "Links"
            )
        )
    if len(counts) > 1 and has_latent:
        pictures.append(picture(lambda ax: plot_rank(model, ax=ax), _HALF, "Hidden factors"))
    if not pictures:
        return Markup()
    return section(
        "structure",
        "Links and hidden factors" if has_latent else "All links at a glance",
        note(
            f"The maps show every pair at {moment(time)}, with linked variables side "
            "by side. Blue pairs move together, red pairs in opposite directions."
        ),
        tag("div", *pictures, class_="pair"),
    )


def search_section(trials: pd.DataFrame | None) -> Markup:
    if trials is None:
        return Markup()
    hidden = ("split", "error", "objective", "steps", "seconds")
    columns = [name for name in trials.dropna(axis=1, how="all") if not name.startswith(hidden)]
    best = trials.sort_values("objective", ascending=False, kind="stable").head(5)[columns]
    return section(
        "search",
        "The search for settings",
        picture(lambda ax: plot_search(trials, ax=ax), _WIDE, "Score of each trial"),
        note(f"The best {len(best)} of {count(len(trials), 'trial')}, counted from 0."),
        table(columns, ([_value(cell) for cell in row] for row in best.itertuples(index=False))),
    )


def data_section(model: NetworkEstimator, notes: Sequence[str]) -> Markup:
    fallback = "The model holds no record of the file that its data came from."
    rows = f"Each time has {_value(model.n_samples_)} rows." if not notes else ""
    return section("data", "What was read", *(tag("p", n) for n in notes or [f"{rows} {fallback}"]))


def settings_section(model: NetworkEstimator, extra: Mapping[str, Any]) -> Markup:
    params, defaults = model.get_params(deep=False), _defaults(model)
    rows: list[list[str]] = []
    for name in filter(params.__contains__, _MEANINGS):
        value = params[name]
        if value is None and not hasattr(model, f"{name}_"):
            continue
        if hasattr(model, f"{name}_"):
            origin = " (default)" * (value is None)
            rows.append([name, _value(getattr(model, f"{name}_")) + origin, _MEANINGS[name]])
        else:
            rows.append([name, _value(value), _MEANINGS[name]])
    rows += [
        [name, _value(value), ""]
        for name, value in params.items()
        if name not in _MEANINGS and (name == "tol" or _value(value) != _value(defaults.get(name)))
    ]
    gap = model.duality_gap_
    bound = (
        f"at most {gap:.2g} above the optimum" if np.isfinite(gap) else "with no certified bound"
    )
    others = [(name, _value(value)) for name, value in extra.items()]
    solver = join(
        picture(lambda ax: plot_convergence(model, ax=ax), _HALF, "Residuals at each step"),
        note(
            "A penalty defines only its prox, so there is no objective and no certificate."
            if np.isnan(model.objective_)
            else f"The objective is {model.objective_:.7g}, {bound}."
        ),
        table(["Other settings", "Value"], others) if others else "",
    )
    return section(
        "settings",
        "Settings and convergence",
        note(f"The estimator is {type(model).__name__}."),
        tag("div", table(["Setting", "Value", "Meaning"], rows), tag("div", solver), class_="pair"),
    )


def _defaults(model: NetworkEstimator) -> dict[str, Any]:
    return {name: p.default for name, p in inspect.signature(type(model)).parameters.items()}


def _value(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.5g}"
    if isinstance(value, np.ndarray | pd.DataFrame):
        values = np.asarray(value, dtype=float)
        if not values.size:
            return "none"
        low, high = values.min(), values.max()
        return f"{low:.5g}" if low == high else f"{low:.5g} to {high:.5g}"
    if isinstance(value, dict):
        value = "; ".join(f"{key}: {_value(item)}" for key, item in value.items())
    if isinstance(value, list):
        value = ", ".join(map(_value, value))
    text = " ".join(str(value).split())
    return text if len(text) <= 200 else text[:199] + "…"
