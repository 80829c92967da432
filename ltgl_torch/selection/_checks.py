"""Checks on the arguments that searches and subsampling share."""

from numbers import Integral
from typing import Any

import numpy as np

from ..models._interface import NetworkEstimator


def check_count(name: str, value: Any, least: int) -> int:
    """Return a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number ≥ {least}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_model(model: Any) -> None:
    """Refuse anything but an instance of this package's estimators."""
    if not isinstance(model, NetworkEstimator):
        raise ValueError(
            f"Expected an ltgl_torch estimator, such as LatentTimeGraphicalLasso(), not {model!r}."
        )


def as_seed(random_state: Any) -> int:
    """Return an integer seed. None draws on the system's entropy, not on NumPy's global state."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return check_count("random_state", random_state, 0)
