"""A quicker start for the command, whose imports can take longer than a small fit."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


class _Deferred(ModuleType):
    """Stands in for a module that is imported, but perhaps never used."""

    def __getattr__(self, name: str) -> Any:
        if name == "__file__":  # `inspect` asks every module for it, which is no use of one.
            raise AttributeError(name)
        self.withdraw()
        return getattr(importlib.import_module(self.__name__), name)

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


@contextmanager
def quick_imports() -> Iterator[None]:
    """Speed up the imports within, unless the command runs inside a program that has torch."""
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    # scikit-learn imports scipy.stats, which takes half as long as torch and which no fit needs.
    stats = _Deferred("scipy.stats")
    sys.modules.setdefault("scipy.stats", stats)
    gc.disable()  # Imports make many objects and no garbage.
    try:
        yield
        stats.withdraw()
        importlib.import_module("matplotlib.figure")
        gc.freeze()  # No later collection, and not the one at exit, need walk through them.
    finally:
        stats.withdraw()
        gc.enable()
