"""Every setting, once: `_parser` makes flags of this table, and `_config` makes TOML keys."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from . import _kinds as kinds

# Values by section and key. A setting that was not given is absent, so the library's default holds.
Settings = dict[str, dict[str, Any]]

ESTIMATORS = {
    "auto": "AutoLTGL",
    "regimes": "RegimeLTGL",
    "ltgl": "LatentTimeGraphicalLasso",
    "tgl": "TimeGraphicalLasso",
    "lgl": "LatentGraphicalLasso",
    "gl": "GraphicalLasso",
}
GENERATORS = {"change-point": "make_change_point", "p1": "make_p1", "p2": "make_p2"}


@dataclass(frozen=True)
class Option:
    """A setting. ``form`` names its value in the help, or lists its choices."""

    key: str
    kind: kinds.Kind
    form: str | tuple[str, ...]
    help: str

    @property
    def flag(self) -> str:
        return "--" + self.key.replace("_", "-")

    def check(self, value: Any) -> Any:
        """Return the value in its plain form, from TOML or from the command line's text."""
        value = self.kind(value)
        if isinstance(self.form, tuple) and value not in self.form:
            raise ValueError(f"must be one of {', '.join(self.form)}, not {value!r}")
        return value


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), 1)
    return f" Did you mean {close[0]}?" if close else ""


# fmt: off
_RUN = (
    Option("out", kinds.path, "DIR", "the folder for the results"),
    Option("overwrite", kinds.switch, "", "replace the results that the folder holds"),
    Option("title", kinds.text, "TEXT", "the report's heading"),
    Option("graphml", kinds.texts, "TIME", "write these times' networks as GraphML, or 'all'"),
    Option("rotation", kinds.text, ("varimax",), "of the hidden factors' loadings and scores"),
    Option("stability", kinds.positive, "N", "refit N subsamples, and count each edge's share"),
    Option("test_changes", kinds.either, "", "test which changes are real; on for auto"),
    Option("level", kinds.number, "X", "the test's chance of any false change (default 0.05)"),
    Option("kinds", kinds.texts, "KIND",
           "to test: network, latent, scale, mean; default all for auto, else the first three"),
    Option("min_size", kinds.sizes, "X", "leave out smaller changes; by kind, scale=1.5 mean=1"),
    Option("seed", kinds.whole, "N", "for tests, searches and generated data (default 0)"),
    Option("jobs", kinds.jobs, "N", "processes for trials, subsamples, tests; -1 for all cores"),
    Option("devices", kinds.texts, "DEVICE", "in place of jobs: a process on each, such as cuda:0"),
    Option("scheduler", kinds.text, "ADDRESS", "in place of jobs: a Dask cluster"),
    Option("quiet", kinds.switch, "", "print only warnings and errors"),
)
_DATA = (
    Option("file", kinds.paths, "FILE",
           "a table: text, GEO, Excel, Parquet, NumPy, MATLAB, SPSS or Stata; "
           "of several, each is one subject"),
    Option("time", kinds.one_or_more, "COLUMN", "the column of times, or its parts: year month"),
    Option("condition", kinds.text, "COLUMN", "in place of time: labels that have no order"),
    Option("time_order", kinds.texts, "LABEL", "the time labels, from first to last"),
    Option("window", kinds.text, "SPAN", "day, week, month, quarter, year, all, row or a count"),
    Option("short_window", kinds.text, ("merge", "drop", "keep"), "a short first or last window"),
    Option("transform", kinds.transforms, "NAME",
           "log, log1p, clr, difference or log-return; for some columns, 'rate *=difference'"),
    Option("start", kinds.text, "TIME", "the first time to use, such as 2007 or 2008-09-15"),
    Option("end", kinds.text, "TIME", "the last time to use"),
    Option("where", kinds.conditions, "CONDITION", "keep rows such as stress=cold or 'dose>=2'"),
    Option("columns", kinds.texts, "NAME", "use only these: names, 'Close *' or 'first:last'"),
    Option("drop", kinds.texts, "NAME", "leave these columns out"),
    Option("keep", kinds.texts, "NAME", "use these although they look like identifiers"),
    Option("most_variable", kinds.positive, "N", "use only the N variables that vary most"),
    Option("names_from", kinds.texts, "COLUMN", "in a long table, the variables' names"),
    Option("values_from", kinds.texts, "COLUMN", "in a long table, their values"),
    Option("average_replicates", kinds.switch, "", "average the values of one sample"),
    Option("transpose", kinds.either, "", "whether each row is a variable"),
    Option("time_pattern", kinds.text, "REGEX", r"finds the time in a sample's name: 'T(\d+)'"),
    Option("sample_sheet", kinds.path, "FILE", "a table of each sample's name, time and so on"),
    Option("groups", kinds.texts, "COLUMN", "rows alike in these are one subject's"),
    Option("covariates", kinds.texts, "COLUMN", "known nuisances to regress out, such as batch"),
    Option("blocks", kinds.switch, "", "splits hold out neighbouring rows, for autocorrelation"),
    Option("missing_values", kinds.texts, "MARK", "more marks for a missing value, such as -999"),
    Option("on_missing", kinds.text, ("error", "keep", "drop-rows", "drop-variables"),
           "keep hands the gaps to the model, as auto does by default; otherwise default error"),
    Option("day_first", kinds.either, "", "whether 01/02/2024 is in February"),
    Option("decimal", kinds.text, "MARK", "'.' or ',', if the numbers do not tell"),
    Option("delimiter", kinds.text, "CHARACTER", "or tab, or space; detected by default"),
    Option("encoding", kinds.text, "NAME", "such as cp1250; detected by default"),
    Option("header_row", kinds.whole, "N", "the row of names, from 1, or 0 for none"),
    Option("table", kinds.text, "TABLE", "of stacked tables, one by position from 1 or by title"),
    Option("sheet", kinds.text, "SHEET", "a workbook's sheet, by name or position from 1"),
    Option("key", kinds.text, "NAME", "the array of an npz or MATLAB file"),
)
_GENERATE = (
    Option("kind", kinds.text, tuple(GENERATORS), "the generator"),
    Option("n_variables", kinds.whole, "N", "d"),
    Option("n_times", kinds.whole, "N", "T"),
    Option("n_samples", kinds.whole, "N", "rows at each time"),
    Option("n_latent", kinds.whole, "N", "hidden factors"),
    Option("change", kinds.text, ("network", "latent"), "what the planted change moves"),
    Option("change_time", kinds.whole, "N", "the first time after the change, from 0"),
    Option("latent_strength", kinds.number, "X", "the largest eigenvalue of L"),
    Option("epsilon", kinds.number, "X", "the size of a step"),
)
_MODEL = (
    Option("estimator", kinds.text, tuple(ESTIMATORS),
           "ltgl (default); tgl has no hidden factors, lgl no ties between times, gl neither; "
           "auto needs no weights; regimes needs no times either"),
    Option("n_regimes", kinds.positive, "N", "for regimes: their number; by default it is chosen"),
    Option("max_regimes", kinds.positive, "N", "for regimes: the most to try (default 8)"),
    Option("strictness", kinds.number, "X",
           "for auto: higher gives fewer edges, factors and changes (default 1)"),
    Option("alpha", kinds.weight, "X", "higher gives fewer edges; all four default from the data"),
    Option("tau", kinds.weight, "X", "higher gives fewer hidden factors"),
    Option("beta", kinds.weight, "X", "higher gives a steadier network"),
    Option("eta", kinds.weight, "X", "higher gives steadier hidden factors"),
    Option("psi", kinds.text, "PENALTY",
           "on the network's changes: laplacian (default; auto has none), l1, l2, linf, node, "
           "frobenius, huber, elastic_net, mcp, scad, each also with _offdiag; or 'Huber(0.2)', "
           "'file.py:Class(a=1)' or module:Class"),
    Option("phi", kinds.text, "PENALTY", "the same, on the hidden factors' changes"),
    Option("sparsity", kinds.text, "PENALTY", "on the edges, such as mcp_offdiag; default l1"),
    Option("terms", kinds.terms, "NAME=PENALTY", "more penalties on the network"),
    Option("n_factors", kinds.whole, "N", "at most this many hidden factors; for auto, exactly"),
    Option("dynamics", kinds.text, ("auto", "steps", "drift", "states"),
           "for auto: how the network varies over time; by default the data decide"),
    Option("margins", kinds.text, ("auto", "raw"),
           "for auto: take normal scores of skewed variables (default), or never"),
    Option("covariance", kinds.text, ("empirical", "kendall", "spearman"),
           "the last two use ranks, for variables that are far from normal"),
    Option("likelihood", kinds.text, ("gaussian", "student"),
           "the distribution by which a search scores; student needs heavy_tails"),
    Option("standardize", kinds.switch, "", "scale each variable to unit variance"),
    Option("center", kinds.text, ("time", "global", "none", "group"),
           "the mean to subtract (default time); group is each subject's own, with --groups"),
    Option("heavy_tails", kinds.either, "", "give outlying rows less weight; on for auto"),
    Option("volatility", kinds.either, "", "fit a scale for each variable and time; on for auto"),
    Option("autocorrelated", kinds.either, "", "count similar neighbours as fewer; on for auto"),
    Option("weights", kinds.time_weights, "W", "of times: uniform (default), n_samples or a list"),
    Option("adaptive", kinds.switch, "", "fit again, sparing the first fit's strong edges"),
    Option("coupling", kinds.text, "RULE",
           "which times are compared: elapsed, order=K, lag=K, periodic or kernel=WIDTH, "
           "joined by commas; or unordered"),
    Option("latent_coupling", kinds.text, "RULE", "the same, for the hidden factors alone"),
    Option("edge_sign", kinds.text, ("positive", "negative"), "allow only edges of this sign"),
    Option("edge_weights", kinds.path, "FILE",
           "factors on alpha or strictness, as rows of source,target,weight; "
           "0 frees an edge, inf forbids it"),
    Option("tol", kinds.number, "X", "the residual to stop at; 1e-4, or 1e-5 for a small problem"),
    Option("gap_tol", kinds.number, "X", "also demand this relative duality gap"),
    Option("max_iter", kinds.positive, "N", "the most steps"),
    Option("rho", kinds.number, "X", "the first ADMM step size; it tunes itself"),
    Option("device", kinds.text, "DEVICE", "cpu (default), cuda or cuda:N"),
    Option("dtype", kinds.text, ("float64", "float32"), "default float64"),
)
_SEARCH = (
    Option("trials", kinds.positive, "N", "default 50; a larger number extends a finished search"),
    Option("criterion", kinds.text, ("likelihood", "one_se", "ebic"),
           "the best held-out likelihood (default), the sparsest model near that, or EBIC"),
    Option("splits", kinds.whole, "N", "cross-validation splits (default 5); ebic can do with 0"),
    Option("nu", kinds.number, "X", "each split holds out 1/X of every time's rows (default 5)"),
    Option("forward", kinds.switch, "", "each split learns from the past and scores the next"),
    Option("ranges", kinds.ranges, "NAME=LOW:HIGH",
           "such as alpha=0.01:1 or psi__delta=0.01:1; default from the data"),
    Option("choices", kinds.choices, "NAME=A,B",
           "categories to try, such as psi=l1,l2; also phi, sparsity, n_factors, adaptive, "
           "coupling, latent_coupling"),
    Option("sampler", kinds.text, ("gp", "random", "grid"), "how trials are proposed (default gp)"),
    Option("scoring", kinds.texts, "METRIC",
           "likelihood (default), file.py:function, or for generated data a score such as f1"),
    Option("refit", kinds.text, "METRIC", "the one to optimise; by default the first"),
    Option("gamma", kinds.number, "X", "EBIC's extra cost of an edge (default 0.5)"),
    Option("trial_tol", kinds.number, "X", "the solver's tolerance within trials"),
)
# fmt: on

# What `ltgl auto` takes of the model's settings.
AUTO_KEYS = (
    *("strictness", "center", "heavy_tails", "volatility", "autocorrelated", "coupling"),
    *("latent_coupling", "edge_weights", "tol", "max_iter", "device", "dtype"),
    *("psi", "phi", "beta", "eta", "terms", "edge_sign", "covariance", "likelihood"),
    *("n_factors", "margins", "dynamics"),
)

# What `ltgl regimes` takes. It finds the times itself, and always tests their differences.
_NOT_FOR_REGIMES = {"center", "coupling", "latent_coupling", "covariance", "dynamics"}
REGIME_KEYS = {
    "run": {"out", "overwrite", "title", "graphml", "rotation", "seed", "quiet"},
    "data": {x.key for x in _DATA} - {"condition", "window", "short_window", "blocks"},
    "model": {*AUTO_KEYS, "n_regimes", "max_regimes"} - _NOT_FOR_REGIMES,
}

# What `ltgl compare` takes of the run's settings.
COMPARE_KEYS = ("out", "overwrite", "jobs", "devices", "scheduler", "quiet")

# The keys of "run" stand at the top of a config, outside any section.
SECTIONS = {"run": _RUN, "data": _DATA, "generate": _GENERATE, "model": _MODEL, "search": _SEARCH}
