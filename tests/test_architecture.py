"""The layers, the weight of the import, and the names that must keep working."""

import ast
import graphlib
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import ltgl_torch

PACKAGE = Path(ltgl_torch.__file__).parent
TOOLKIT = ["prox", "penalties", "constraints", "admm"]
LAYERS = [*TOOLKIT, "data", "models", "selection", "report", "cli"]
# Besides torch: arrays on the host, and the progress bar.
TOOLKIT_MAY_USE = {"torch", "numpy", "tqdm", *sys.stdlib_module_names}


def imports(path):
    package = ["ltgl_torch", *path.relative_to(PACKAGE).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            base = base + (node.module.split(".") if node.module else [])
            yield from ([*base, alias.name] for alias in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS, "_reading"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_downwards(layer):
    allowed = {
        *LAYERS[: LAYERS.index(layer) + 1],
        "_files",
        "_labels",
        "_threads",
        "_warnings",
        "__version__",
    }
    allowed |= {"_reading"} if layer == "data" else set()
    for path in (PACKAGE / layer).rglob("*.py"):
        for name in imports(path):
            if name[0] == "ltgl_torch":
                assert name[1:2] and name[1] in allowed, f"{path} imports {name}"
            elif layer in TOOLKIT:
                assert name[0] in TOOLKIT_MAY_USE, f"{path} imports {name}"


def test_packages_meet_only_at_their_stated_interfaces():
    for path in PACKAGE.glob("*/**/*.py"):
        own = path.relative_to(PACKAGE).parts[0]
        for name in imports(path):
            if name[0] == "ltgl_torch" and name[1] != own:
                assert own != "_reading" or name[1] == "_labels", f"{path} imports {name}"
                assert len(name) <= 3 or name[2] == "_interface", f"{path} imports {name}"


@pytest.mark.parametrize(
    ("folder", "barred"),
    [
        ("admm/_setup", {"_iteration", "_checks", "_finish", "_run"}),
        ("admm/_checks", {"_finish", "_run"}),
        ("admm/_finish", {"_iteration", "_checks", "_run"}),
        ("_reading/formats", {"shapes", "samples"}),
        ("_reading/tables", {"formats", "shapes", "samples"}),
        ("_reading/shapes", {"formats", "samples"}),
        ("_reading/samples", {"formats"}),
    ],
)
def test_a_folder_keeps_to_its_stage(folder, barred):
    paths = list((PACKAGE / folder).glob("*.py"))
    assert paths and not {name[2] for path in paths for name in imports(path) if name[2:]} & barred


def test_heavy_libraries_load_on_use():
    script = """
import sys, ltgl_torch
ltgl_torch.ADMM, ltgl_torch.Penalty
print(*{"sklearn", "pandas"} & sys.modules.keys())
ltgl_torch.LatentTimeGraphicalLasso, ltgl_torch.BayesianSearch
print(*{"matplotlib", "skopt", "tensorboard", "dask", "networkx"} & sys.modules.keys())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []


@pytest.mark.parametrize("module", ["ltgl_torch", *(f"ltgl_torch.{layer}" for layer in LAYERS)])
def test_exports_are_documented(module):
    reference = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    package = importlib.import_module(module)
    for name in package.__all__:
        assert inspect.getdoc(getattr(package, name)), name
        assert f"`{name}`" in reference or f"`{name}(" in reference, f"{name} is not in docs/api.md"


def test_no_files_import_each_other():
    names = {
        path: path.relative_to(PACKAGE.parent).with_suffix("").parts
        for path in PACKAGE.rglob("*.py")
    }
    known = set(names.values())
    graph = {
        own: {tuple(name[:-1]) for name in imports(path)} & known for path, own in names.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 100
