"""What a search may vary, and the map between its settings and the unit cube."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..data._interface import Moments
from ..penalties import HardConstraint
from ._ranges import PENALTY_OF, WEIGHTS, Range, data_ranges

# A weight is a number, and a category is its label: both fit JSON and a table.
Setting = dict[str, Any]
# All trials share their covariances, units and solver, so the other parameters cannot vary.
_CATEGORICAL = (*WEIGHTS, "psi", "phi", "adaptive", "weights", "coupling", "latent_coupling")


class Request:
    """The user's ``space`` laid over the estimator's parameters, before any data are seen.

    ``params`` has the fixed values, and None for each weight in ``bounds``.
    """

    def __init__(self, params: Mapping[str, Any], space: Mapping[str, Any] | None) -> None:
        if space is not None and not isinstance(space, Mapping):
            raise ValueError(f"space must be a dict such as {{'alpha': (0.01, 1)}}, not {space!r}.")
        self.params = dict(params)
        self.bounds: dict[str, tuple[float, float] | None] = {}
        self.categories: dict[str, dict[Any, Any]] = {}
        unset = {name: "auto" for name in WEIGHTS if params.get(name, 0) is None}
        entries = {**unset, **(space or {})}
        for name in entries.keys() - params.keys():
            raise ValueError(f"space: this model has no {name!r}. Choose from {', '.join(params)}.")
        for name in sorted(entries, key=[*_CATEGORICAL, *params].index):
            self._add(name, entries[name])
        for flag in self.categories.get("adaptive", {"": self.params["adaptive"]}).values():
            if not isinstance(flag, bool | np.bool_):
                raise ValueError(f"adaptive must be True or False, not {flag!r}.")

    def _add(self, name: str, entry: Any) -> None:
        if name in WEIGHTS and isinstance(entry, str) and entry == "auto":
            self.params[name], self.bounds[name] = None, None
        elif not isinstance(entry, list | tuple):
            self.params[name] = entry
        elif len(entry) == 1:
            self.params[name] = entry[0]
        elif name not in _CATEGORICAL:
            raise ValueError(
                f"space: {name} cannot vary within a search. Give it one value; only "
                f"{', '.join(_CATEGORICAL)} take several."
            )
        elif not entry:
            raise ValueError(f"space: {name} has no values to choose from.")
        elif name in WEIGHTS and len(entry) == 2 and all(isinstance(x, Real) for x in entry):
            if not 0 < entry[0] < entry[1] < math.inf:
                raise ValueError(
                    f"space: the range of {name} is on a log scale, so it needs 0 < low < high, "
                    f"not {entry!r}. A single number fixes it."
                )
            self.params[name], self.bounds[name] = None, (float(entry[0]), float(entry[1]))
        else:
            self.categories[name] = dict(zip(_labels(entry), entry, strict=True))

    def combinations(self) -> list[Setting]:
        """Return every choice of one label for each categorical parameter."""
        products = itertools.product(*self.categories.values())
        return [dict(zip(self.categories, labels, strict=True)) for labels in products]

    def values(self, setting: Setting) -> dict[str, Any]:
        """Replace labels by the objects that they stand for."""
        return {k: self.categories[k][v] if k in self.categories else v for k, v in setting.items()}


class Space:
    """The searched dimensions. A point has a position in [0, 1] for each weight, then an index
    for each category. A position is relative to the range that suits the point's penalties.
    """

    def __init__(self, request: Request, moments: Moments) -> None:
        self.request = request
        self.n_variables = moments.covariances.shape[-1]
        self.labels = {name: list(choices) for name, choices in request.categories.items()}
        self._ranges = {
            tuple(chosen.values()): _ranges_for(request, request.values(chosen), moments)
            for chosen in request.combinations()
        }
        self.weights = [
            name
            for name in request.bounds
            if all(name in ranges for ranges in self._ranges.values())
            and not self._is_always_hard(name)
        ]
        self.names = [*self.weights, *self.labels]

    def _is_always_hard(self, weight: str) -> bool:
        name = PENALTY_OF.get(weight, "")
        choices = self.request.categories.get(name, {"": self.request.params.get(name)})
        return all(isinstance(choice, HardConstraint) for choice in choices.values())

    @property
    def size(self) -> float:
        """How many different settings there are."""
        return math.inf if self.weights else len(self._ranges)

    def ranges(self, setting: Setting) -> dict[str, Range]:
        """Return the range of each searched weight under a setting's categories."""
        found = self._ranges[tuple(setting[name] for name in self.labels)]
        return {name: found[name] for name in self.weights}

    def setting(self, point: Sequence[float]) -> Setting:
        """Return the setting at a point."""
        at = dict(zip(self.names, point, strict=True))
        chosen = {name: labels[int(at[name])] for name, labels in self.labels.items()}
        return {k: span.value(float(at[k])) for k, span in self.ranges(chosen).items()} | chosen

    def point(self, setting: Setting) -> list[float]:
        """Invert `setting`, to within far less than any fit can tell apart."""
        positions = [
            round(span.position(setting[k]), 6) for k, span in self.ranges(setting).items()
        ]
        return positions + [labels.index(setting[name]) for name, labels in self.labels.items()]

    def start(self, number: int) -> Setting:
        """Return the default weights under the given combination of categories."""
        chosen = self.request.combinations()[number]
        return {name: span.start for name, span in self.ranges(chosen).items()} | chosen

    def distance(self, first: Setting, second: Setting) -> float:
        """Return how far apart two settings are; another category counts as a whole range."""
        steps = np.abs(np.subtract(self.point(first), self.point(second)))
        return float(np.linalg.norm(steps.clip(max=1)))

    def describe(self) -> list[dict[str, Any]]:
        """Return the ranges under each combination of categories, as plain values."""
        return [
            chosen | {name: [span.low, span.high] for name, span in self.ranges(chosen).items()}
            for chosen in self.request.combinations()
        ]


def _ranges_for(request: Request, chosen: dict[str, Any], moments: Moments) -> dict[str, Range]:
    ranges = data_ranges(request.params | chosen, moments)
    for name, bounds in request.bounds.items():
        if bounds is not None and name in ranges:
            low, high = bounds
            start = ranges[name].start
            ranges[name] = Range(low, high, start if low < start < high else (low * high) ** 0.5)
    return ranges


def _labels(choices: Sequence[Any]) -> list[Any]:
    """Name each choice: plain values of one kind stand for themselves, objects go by class."""
    plain = [choice.item() if isinstance(choice, np.generic) else choice for choice in choices]
    if all(isinstance(choice, bool) for choice in plain):
        return plain
    if all(isinstance(choice, int | float) for choice in plain):
        return [float(choice) for choice in plain]
    names = [
        str(choice) if isinstance(choice, str | int | float | None) else type(choice).__name__
        for choice in plain
    ]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} #{i + 1}" for i, name in enumerate(names)]
