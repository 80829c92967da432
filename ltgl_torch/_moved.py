"""Modules that have moved. Pickles name them, so the old names import the new modules."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "_reading": "io",
    "_reading.reader": "io._reader",
    "_reading.samples": "io._samples",
    "_reading.samples.result": "io._samples.result",
    "data._reading": "io",
    "data._reading.reader": "io._reader",
    "data._reading.result": "io._samples.result",
    "data._scenes": "datasets._scenes",
    "data._scores": "datasets._scores",
    "data._synthetic": "datasets._synthetic",
    "data._times": "inputs._times",
    "models._auto": "models._automatic",
    "models._auto.estimator": "models._automatic",
    "models._hardware": "_runtime._devices",
    "models._memory": "_runtime._memory",
    "models._steps": "objective._steps",
    "selection._changes": "changes",
    "selection._changes.detect": "changes._detect",
    "selection._logger": "tracking._logger",
}


class MovedModules:
    """The finder and loader of the old names."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_moved = name.startswith("ltgl_torch.") and name.partition(".")[2] in _MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = import_module("ltgl_torch." + _MOVED[module.__name__.partition(".")[2]])
        vars(new).setdefault("__path__", [])  # The old name may have had modules under it.
        sys.modules[module.__name__] = new
