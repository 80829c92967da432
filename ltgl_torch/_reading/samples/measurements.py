"""The variables' values: parsed, checked for gaps, and transformed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ltgl_torch._reading.samples.timeline import Times, show
from ltgl_torch._reading.tables.batches import batches
from ltgl_torch._reading.tables.numbers import NumberFormat, refuse_cell
from ltgl_torch._reading.tables.table import Column, Table
from ltgl_torch._reading.wording import count, listing, option, quote

_COMMON_SENTINELS = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)


@dataclass(eq=False)
class Measurements:
    """Values for every row of a table. Methods take the positions of the rows in use."""

    table: Table
    variables: list[Column]
    values: np.ndarray

    @classmethod
    def parse(
        cls, table: Table, variables: list[Column], rows: np.ndarray, numbers: NumberFormat
    ) -> Measurements:
        values = np.empty((len(table.row_numbers), len(variables)), order="F")
        position = {column: index for index, column in enumerate(variables)}
        faults: dict[Column, np.ndarray] = {}
        for batch in batches(variables):
            parsed, bad = (x.reshape(len(batch.columns), -1) for x in numbers.parse(batch.joined))
            values[:, [position[column] for column in batch.columns]] = parsed.T
            wrong = (bad | np.isinf(parsed))[:, rows]
            faults |= {batch.columns[k]: rows[wrong[k]] for k in np.flatnonzero(wrong.any(1))[:1]}
        if faults:
            column = min(faults, key=position.__getitem__)
            raise refuse_cell(column, np.sort(faults[column]), table, numbers.decimal)
        lowest = set(np.fmin.reduce(values, axis=0)) & set(_COMMON_SENTINELS)
        for value in sorted(lowest):
            table.notes.append(
                f"{value:g} was read as a number. If it marks a missing value, declare it with "
                f"{option('missing_values')}."
            )
        return cls(table, variables, values)

    def resolve_missing(
        self, rows: np.ndarray, on_missing: str, left_out: dict[str, str]
    ) -> np.ndarray:
        """Refuse gaps, keep them, or drop their rows or variables. Returns the rows that remain."""
        gaps = np.isnan(self.values)[rows]
        if not gaps.any():
            return rows
        in_row, per_variable = gaps.any(axis=1), gaps.sum(axis=0)
        worst = np.argsort(-per_variable, kind="stable")[: np.count_nonzero(per_variable)]
        numbers = listing(np.sort(self.table.row_numbers[rows[in_row]]), 5)
        if on_missing == "drop-rows" and not in_row.all():
            self.table.notes.append(
                f"Left out {count(int(in_row.sum()), 'row')} with missing values: {numbers}."
            )
            return rows[~in_row]
        is_lost = per_variable >= (len(rows) if on_missing == "keep" else 1)
        if on_missing in ("keep", "drop-variables") and not is_lost.all():
            left_out.update(
                {self.variables[j].name: "missing values" for j in np.flatnonzero(is_lost)}
            )
            self.variables = [self.variables[j] for j in np.flatnonzero(~is_lost)]
            self.values = self.values[:, ~is_lost]
            return rows
        names = listing((f"{quote(self.variables[j].name)} ({per_variable[j]})" for j in worst), 5)
        raise ValueError(
            f"Found {count(int(gaps.sum()), 'missing value')}, in {names}; row {numbers}. Fill "
            f"them in, or set {option('on_missing')} to 'keep', for the model to handle; "
            "to 'drop-rows', which keeps "
            f"{(~in_row).sum():,} of {count(len(rows), 'row')}; or to 'drop-variables', which "
            f"keeps {(per_variable == 0).sum():,} of {count(len(per_variable), 'variable')}."
        )

    def log(self, rows: np.ndarray) -> np.ndarray:
        values = self.values[rows]
        wrong = values <= 0
        if wrong.any():
            row, index = divmod(int(wrong.argmax()), wrong.shape[1])
            names = listing(quote(self.variables[j].name) for j in np.flatnonzero(wrong.any(0)))
            raise ValueError(
                f"{self.variables[index].locate(rows[row], self.table.row_numbers)} has no "
                f"logarithm. Found {count(int(wrong.sum()), 'zero or negative value')}, in {names}."
                f" Leave out {option('transform')}, leave out those columns with {option('drop')},"
                f" or declare the value with {option('missing_values')}."
            )
        return np.log(values, out=values)

    def log_returns(
        self, earlier: np.ndarray, rows: np.ndarray, series: np.ndarray, clock: Times | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """log x_i − log x_{i−1} within each series, and the rows that have a predecessor."""
        lead_in = earlier[~pd.Index(series[earlier]).duplicated(keep="last")]
        lead_in = lead_in[np.isin(series[lead_in], series[rows])]
        used = np.concatenate([lead_in, rows])
        previous = pd.Series(np.arange(len(used))).groupby(series[used]).shift(fill_value=-1)
        later = np.flatnonzero(previous >= 0)
        if not len(later):
            raise ValueError(
                f"A log-return needs two rows in a series. Leave out {option('transform')}."
            )
        if len(lead_in) and clock is not None:
            since = show(clock.values.iloc[lead_in[0]])
            self.table.notes.append(f"The first return starts from the values of {since}.")
        if lost := len(rows) - len(later):
            self.table.notes.append(
                f"Left out {count(lost, 'row')} with no earlier value to take a return from."
            )
        logs = self.log(used)
        returns = logs[later]
        returns -= logs[previous.to_numpy()[later]]
        return returns, used[later]
