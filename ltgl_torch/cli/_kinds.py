"""The kinds of value that settings take. Each accepts a TOML value or a flag's text."""

import datetime
import math
from collections.abc import Callable
from typing import Any

Kind = Callable[[Any], Any]


def _refusal(wanted: str, value: Any) -> ValueError:
    return ValueError(f"must be {wanted}, not {value!r}")


def text(value: Any) -> str:
    # TOML reads a bare 2008-09-15 as a date and 2008 as a number.
    if isinstance(value, bool) or not isinstance(value, str | int | float | datetime.date):
        raise _refusal("text", value)
    return str(value)


def path(value: Any) -> str:
    """In a config, it is relative to the config's folder."""
    if not isinstance(value, str) or not value:
        raise _refusal("a path", value)
    return value


def paths(value: Any) -> str | list[str]:
    found = [path(item) for item in (value if isinstance(value, list) and value else [value])]
    return found[0] if len(found) == 1 else found


def texts(value: Any) -> list[str]:
    return [text(item) for item in (value if isinstance(value, list) else [value])]


def one_or_more(value: Any) -> str | list[str]:
    found = texts(value)
    return found[0] if len(found) == 1 else found


def transforms(value: Any) -> str | list[str] | dict[str, str]:
    """In TOML also ``{ "*" = "log-return", rate = "difference" }``."""
    if isinstance(value, dict):
        return {columns: text(name) for columns, name in value.items()}
    return one_or_more(value)


def conditions(value: Any) -> list[str] | dict[str, list[str]]:
    if isinstance(value, dict):
        return {column: texts(allowed) for column, allowed in value.items()}
    return texts(value)


def switch(value: Any) -> bool:
    """Off unless given."""
    if not isinstance(value, bool):
        raise _refusal("true or false", value)
    return value


def either(value: Any) -> bool:
    """True, false or left open; its flag has a ``--no-`` form."""
    return switch(value)


def _integer(value: Any, wanted: str, is_valid: Callable[[int], bool]) -> int:
    try:
        found = int(str(value))
    except ValueError:
        raise _refusal(wanted, value) from None
    if not is_valid(found):
        raise _refusal(wanted, found)
    return found


def whole(value: Any) -> int:
    return _integer(value, "a whole number ≥ 0", lambda n: n >= 0)


def positive(value: Any) -> int:
    return _integer(value, "a whole number ≥ 1", lambda n: n >= 1)


def jobs(value: Any) -> int:
    return _integer(value, "a whole number ≥ 1, or -1 for every core", lambda n: n >= 1 or n == -1)


def number(value: Any) -> float:
    try:
        found = float(str(value))
    except ValueError:
        raise _refusal("a number such as 0.5", value) from None
    if not 0 <= found < math.inf:
        raise _refusal("finite and not negative", found)
    return found


def weight(value: Any) -> float | list[float]:
    """One number, or one for each time: a TOML list, or text with commas."""
    if isinstance(value, str) and "," in value:
        value = value.split(",")
        # 0,5 is far more likely a decimal comma than the weights of two times.
        if len(value) == 2 and all(part.isdecimal() for part in value):
            raise _refusal("a number such as 0.5, or a list such as 1.0,2.0", ",".join(value))
    return [number(item) for item in value] if isinstance(value, list) else number(value)


def time_weights(value: Any) -> str | float | list[float]:
    if isinstance(value, list) or "," in str(value):
        return weight(value)
    if value not in ("uniform", "n_samples"):
        raise _refusal("uniform, n_samples or a list of one number for each time", value)
    return value


def ranges(value: Any) -> dict[str, list[float]]:
    """``{alpha = [0.01, 1]}`` in TOML, ``alpha=0.01:1`` as a flag."""
    if not isinstance(value, dict):
        parts = (item.partition("=") for item in texts(value))
        value = {name: bounds.split(":") for name, _, bounds in parts}
    found = {}
    for name, bounds in value.items():
        if name not in ("alpha", "tau", "beta", "eta", "strictness") and "__" not in name:
            raise _refusal("for alpha, tau, beta or eta, strictness, or such as psi__delta", name)
        if not isinstance(bounds, list) or len(bounds) != 2:
            raise ValueError(f"must give {name} two bounds: {name}=0.01:1, or in TOML [0.01, 1]")
        found[name] = [number(bound) for bound in bounds]
        if not 0 < found[name][0] < found[name][1]:
            raise _refusal(f"bounds with 0 < low < high for {name}", found[name])
    return found


def sizes(value: Any) -> float | dict[str, float]:
    """One number, or ``{scale = 1.5}`` in TOML and ``scale=1.5`` as a flag."""
    if isinstance(value, dict):
        return {name: number(size) for name, size in value.items()}
    items = value if isinstance(value, list) else [value]
    if len(items) == 1 and "=" not in str(items[0]):
        return number(items[0])
    if not all("=" in str(item) for item in items):
        raise _refusal("one number, or such as scale=1.5 mean=1", value)
    return {name: number(size) for name, _, size in (str(x).partition("=") for x in items)}


def terms(value: Any) -> dict[str, dict[str, Any]]:
    """``{name = {penalty = "l1", on = "theta", weight = 1}}`` in TOML, ``name=l1`` as a flag."""
    if not isinstance(value, dict):
        value = {name: {"penalty": x} for name, _, x in (y.partition("=") for y in texts(value))}
    found = {}
    for name, table in value.items():
        if not isinstance(table, dict) or not {"penalty"} <= table.keys() <= _TERM.keys():
            raise _refusal(f"a table of penalty, on and weight for {name}", table)
        found[name] = {key: kind(table.get(key, usual)) for key, (kind, usual) in _TERM.items()}
        if found[name]["on"] not in _PLACES:
            raise _refusal(f"on one of {', '.join(_PLACES)}", found[name]["on"])
    return found


def choices(value: Any) -> dict[str, list[Any]]:
    """``{psi = ["l1", "l2"]}`` in TOML; ``psi=l1,l2`` or ``psi=l1 psi=l2`` as a flag."""
    if not isinstance(value, dict):
        items, value = texts(value), {}
        for name, _, listed in (item.partition("=") for item in items):
            # Couplings and a penalty's arguments have commas of their own.
            is_single = name.endswith("coupling") or "(" in listed
            parts = [listed] if is_single else listed.split(",")
            value.setdefault(name, []).extend(
                {"true": True, "false": False}.get(p, p) for p in parts
            )
    found = {}
    for name, listed in value.items():
        if (kind := _CHOICES.get(name)) is None:
            raise _refusal(f"for {', '.join(_CHOICES)}", name)
        found[name] = list(dict.fromkeys(map(kind, listed if isinstance(listed, list) else [])))
        if len(found[name]) < 2:
            raise _refusal(f"a list of two or more values for {name}", listed)
    return found


_PLACES = ("theta", "latent", "theta.diff", "latent.diff")
_TERM: dict[str, tuple[Kind, Any]] = {
    "penalty": (text, ""),
    "on": (text, "theta"),
    "weight": (number, 1),
}
_CHOICES: dict[str, Kind] = dict.fromkeys(
    ("psi", "phi", "sparsity", "coupling", "latent_coupling"), text
)
_CHOICES |= {"adaptive": switch, "n_factors": whole}
# Their flags take several values, and may be repeated.
PLURAL = (texts, one_or_more, transforms, conditions, ranges, choices, terms, sizes)
