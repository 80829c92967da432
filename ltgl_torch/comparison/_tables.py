"""The outcome of a comparison, and its tables for a paper."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

USUAL = ("f1", "precision", "recall", "average_precision", "change_f1", "kl_divergence", "seconds")
_LABELS = ["dataset", "model"]
NOT_SCORES = (*_LABELS, "seed", "error")
_IN_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_IN_LATEX |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "±": r"$\pm$",
}
_IN_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"} | {"–": "--"}


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` returns.

    Attributes
    ----------
    table : DataFrame
        One row for each ``dataset``, ``model`` and ``seed``. Its scores are those of
        `structure_scores`; ``kl_divergence``, of the fitted Gaussian from the true one, per row;
        ``roc_auc`` and ``average_precision``; ``seconds``; ``converged``, which is missing for a
        model that does not say; ``param_NAME`` for each value that a search chose; and your own.
        ``error`` is empty unless the fit failed.
    curves : DataFrame
        ``dataset``, ``model``, ``curve`` ("roc" or "precision-recall"), ``x``, and the mean ``y``
        over the seeds with its ``standard_error``.
    """

    table: pd.DataFrame
    curves: pd.DataFrame

    def summary(self, metrics: Sequence[str] = USUAL) -> pd.DataFrame:
        """Average over the seeds.

        Parameters
        ----------
        metrics : sequence of str, optional
            Columns of ``table``.

        Returns
        -------
        DataFrame
            Indexed by data set and model. For each metric it has the ``mean``, its
            ``standard_error``, and the ``count`` of seeds that gave a value.
        """
        metrics = [metrics] if isinstance(metrics, str) else list(metrics)
        known = [name for name in self.table if name not in NOT_SCORES]
        if unknown := [name for name in metrics if name not in known]:
            raise ValueError(f"There is no metric {unknown[0]!r}. Choose from {', '.join(known)}.")
        if texts := [x for x in metrics if self.table[x].map(lambda v: isinstance(v, str)).any()]:
            raise ValueError(f"The metric {texts[0]!r} holds text, which has no mean.")
        groups = self.table.set_index(_LABELS)[metrics].astype(float).groupby(_LABELS, sort=False)
        return groups.agg(["mean", "sem", "count"]).rename(
            columns={"sem": "standard_error"}, level=1
        )

    def to_markdown(self, metrics: Sequence[str] = USUAL, digits: int = 3) -> str:
        """Return `summary` as a Markdown table of means ± standard errors, to so many decimals."""
        header, *rows = self._cells(metrics, digits, _in_markdown)
        return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])

    def to_latex(self, metrics: Sequence[str] = USUAL, digits: int = 3) -> str:
        """Return the same as a LaTeX ``tabular``, for the booktabs package."""
        cells = self._cells(metrics, digits, lambda text: text.translate(str.maketrans(_IN_LATEX)))
        header, *rows = (" & ".join(row) + r" \\" for row in cells)
        start = r"\begin{tabular}{lll" + "r" * (len(cells[0]) - 3) + "}"
        lines = [start, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
        return "\n".join(lines) + "\n"

    def _cells(
        self, metrics: Sequence[str], digits: int, escape: Callable[[str], str]
    ) -> list[list[str]]:
        def spread(mean: float, error: float, _: float) -> str:
            shown = [f"{value:.{digits}f}" for value in (mean, error) if not np.isnan(value)]
            return " ± ".join(shown) or "–"

        summary = self.summary(metrics)
        names = summary.columns.unique(0)
        seeds = self.table.assign(fits=self.table["error"] == "").groupby(_LABELS)["fits"].sum()
        rows = [
            [*labels, seeds[labels], *(spread(*row[name]) for name in names)]
            for labels, row in summary.iterrows()
        ]
        rows.insert(0, [*_LABELS, "seeds", *names])
        return [[escape(" ".join(str(cell).split())) for cell in row] for row in rows]


def _in_markdown(text: str) -> str:
    return re.sub(r"[\\|*`<>\[\]&]|(?<!\w)_|_(?!\w)", r"\\\g<0>", text)
