"""Whether two descriptions of a search agree up to round-off, and if not, what differs."""

import math
from typing import Any

import numpy as np

# Relative to a column's norm: about 10⁵ times the round-off of float64, and 8 times float32's.
_DOUBLE, _SINGLE = 1e-11, 1e-6
_STATE = "state of object"


def sketch(values: np.ndarray) -> dict[str, Any]:
    """Return two fixed random projections of each column, which round-off hardly moves."""
    table = np.nan_to_num(np.asarray(values, np.float64), posinf=0, neginf=0)
    table = table.reshape(-1, table.shape[-1] if table.ndim > 1 and table.size else 1)
    # This generator's stream is the same in every version of NumPy.
    draws = np.random.RandomState(0).uniform(-1, 1, (2, len(table)))
    is_single = (table.clip(-1e38, 1e38).astype(np.float32) == table).all(0)
    errors = np.where(is_single, _SINGLE, _DOUBLE) * (table % 1 != 0).any(0)
    slack = np.maximum(errors, 1e-14) * np.abs(table).max(0, initial=0) * math.sqrt(len(table))
    sums = (draws + np.sign(draws)) / 2 @ table
    return {"sums": np.nan_to_num(sums).tolist(), "slack": np.nan_to_num(slack).tolist()}


def _moved_columns(before: dict[str, Any], now: dict[str, Any]) -> np.ndarray:
    distances = np.abs(np.subtract(before["sums"], now["sums"])).max(0)
    return np.flatnonzero(distances > np.maximum(before["slack"], now["slack"]))


def identified(state: Any, earlier: Any) -> dict[str, Any]:
    """Describe a value by its state. Older journals hold only ``earlier``, which says less."""
    return {_STATE: state, "earlier": earlier}


def as_earlier(description: Any) -> Any:
    """Return a description as a search's journal before version 5 has it."""
    return _choose(description, "earlier")


def by_state(description: Any) -> Any:
    """Return a description without what only older journals and messages need."""
    return _choose(description, _STATE)


def _choose(description: Any, key: str) -> Any:
    if isinstance(description, dict):
        if _STATE in description:
            return _choose(description[key], key)
        return {name: _choose(item, key) for name, item in description.items()}
    if isinstance(description, list | tuple):
        return type(description)(_choose(item, key) for item in description)
    return description


def is_same(before: Any, now: Any) -> bool:
    """Compare descriptions. Arrays of an older journal have only a hash, and must be equal."""
    if isinstance(before, dict) and isinstance(now, dict):
        if _STATE in before and _STATE in now:
            return is_same(before[_STATE], now[_STATE])
        if "sha256" in before and "sha256" in now:
            is_alike = "sketch" in before and before["layout"] == now["layout"]
            return before["sha256"] == now["sha256"] or (
                is_alike and not len(_moved_columns(before["sketch"], now["sketch"]))
            )
        return before.keys() == now.keys() and all(is_same(before[k], now[k]) for k in now)
    if isinstance(before, list) and isinstance(now, list):
        return len(before) == len(now) and all(map(is_same, before, now))
    if isinstance(before, float) and isinstance(now, float):
        return math.isclose(before, now, rel_tol=_DOUBLE)
    return before == now


def difference(name: str, before: Any, now: Any) -> str:
    """Say in words how one setting of a search has changed."""
    if name == "data":
        return _of_data(before, now)
    if name == "splits":
        if before["count"] == now["count"]:
            return "the splits hold out other rows"
        return f"it had {before['count']} splits, and now has {now['count']}"
    if not all(isinstance(x, dict) and _STATE not in x for x in (before, now)):
        return _of_value("it", before, now, "not set")
    absent = "not searched" if name == "space" else "the default"
    changed = [key for key in before | now if not is_same(before.get(key), now.get(key))]
    return "; ".join(_of_value(key, before.get(key), now.get(key), absent) for key in changed)


def _of_data(before: dict[str, Any], now: dict[str, Any]) -> str:
    sizes = [
        "{} rows of {} variables at {} times".format(*x["shape"], x["times"]) for x in (before, now)
    ]
    if sizes[0] != sizes[1]:
        return f"it had {sizes[0]}, and now has {sizes[1]}"
    if "sketch" not in before:
        return "the values, times or groups differ, if only by round-off"
    if before["layout"] != now["layout"]:
        return "the rows have other times, groups, weights or missing values"
    columns = _moved_columns(before["sketch"], now["sketch"])
    others = f" and {len(columns) - 1} more" * (len(columns) > 1)
    return f"the values of variable {columns[0]} (counted from 0){others} differ beyond round-off"


def _of_value(name: str, before: Any, now: Any, absent: str) -> str:
    old, new = (absent if x is None else _text(as_earlier(x)) for x in (before, now))
    return f"{name} holds other values" if old == new else f"{name} was {old}, and is now {new}"


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if not isinstance(value, dict):
        return repr(value)
    if "sha256" in value:
        return "an array"
    if "choices" in value:
        return f"a choice among {_text(value['choices'])}"
    parts = (f"{key}={_text(item)}" for key, item in value.items() if key != "class")
    return f"{value.get('class', '')}({', '.join(parts)})"
