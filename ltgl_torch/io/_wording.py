"""Pieces of the reader's messages."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


def option(name: str) -> str:
    """An option's name for both kinds of user: ``day_first (--day-first)``."""
    return f"{name} (--{name.replace('_', '-')})"


def setting(**options: object) -> str:
    """Options with their values, ready to paste: ``table=1 (--table 1)``."""
    python, flags = [], []
    for name, value in options.items():
        values = value if isinstance(value, list) else [value]
        shown = repr(values[0] if len(values) == 1 else values)
        python.append(f"{name}=" + (f"r'{value}'" if name == "time_pattern" else shown))
        flag, words = name.replace("_", "-"), [shlex.quote(str(each)) for each in values]
        if isinstance(value, bool):
            flags.append(f"--{flag}" if value else f"--no-{flag}")
        elif any(str(each).startswith("-") for each in values):  # which would pass for a flag
            flags += [f"--{flag}={word}" for word in words]
        else:
            flags.append(" ".join([f"--{flag}", *words]))
    return f"{', '.join(python)} ({' '.join(flags)})"


def quote(text: object) -> str:
    """A user's text, shortened and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Iterable[object], most: int = 8) -> str:
    shown = [str(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def names(columns: Iterable[Any], most: int = 8) -> str:
    return listing((quote(column.name) for column in columns), most)


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        valid = ", ".join(repr(choice) for choice in choices if choice is not None)
        raise ValueError(f"{option(name)} must be one of {valid}, not {value!r}.")


@contextmanager
def damage_reported(what: str) -> Iterator[None]:
    """Parsers of binary formats fail on a damaged file with almost any kind of exception."""
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"The {what} is damaged or password-protected ({error}). Fetch or save it again."
        ) from error
