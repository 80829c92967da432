"""Checks that run on the simulated GPU. `test_simulated.py` runs them in another process."""

import copy
import json
import re
import sys
import traceback
import warnings
from functools import partial
from importlib import import_module
from pathlib import Path

import pytest
import torch

from ltgl_torch import Problem, Term, Variable, penalties

CHECKS = {}


class _Simulated:
    """The module, which only the process that runs the checks may import."""

    def __getattr__(self, name):
        return getattr(import_module("tests.devices.simulated"), name)


simulated = _Simulated()


def check(cases=None):
    """Register a function, once for each of the named cases."""

    def register(function):
        name = function.__name__.replace("_", " ")
        for key, case in (cases or {}).items():
            CHECKS[f"{name}: {key}"] = partial(function, case)
        if cases is None:
            CHECKS[name] = function

    return register


def gpu(values):
    return torch.as_tensor(values).to(simulated.GPU)


def problem_of(covariances, extra, loss=penalties.GaussianLoss):
    theta, latent = Variable("theta"), Variable("latent")
    return Problem(
        fit=Term(loss(covariances), theta - latent),
        sparsity=Term(penalties.OffDiagonalL1(), theta, 0.1),
        rank=Term(penalties.PSDTrace(), latent, 0.15),
        extra=copy.deepcopy(extra),
    )


def checks_of(module):
    """Return the checks that a file of this folder registers."""
    name = import_module(f"tests.devices.{module}").__name__
    return {k: x for k, x in CHECKS.items() if getattr(x, "func", x).__module__ == name}


def main(module, path, pattern=""):
    """Write each check's traceback, which is empty if it passed."""
    warnings.simplefilter("ignore")
    outcomes = {}
    for name, function in checks_of(module).items():
        if not re.search(pattern, name):
            continue
        try:
            with simulated.simulation():
                function()
            assert not simulated.state.is_broken, "a capture failed"
            outcomes[name] = ""
        except (Exception, pytest.fail.Exception):
            outcomes[name] = traceback.format_exc()
    Path(path).write_text(json.dumps(outcomes), encoding="utf-8")


if __name__ == "__main__":
    import_module("tests.devices.registry").main(*sys.argv[1:])
