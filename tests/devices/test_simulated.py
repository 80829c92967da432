"""One result for each check on the simulated GPU. Those of one file share a process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from torch.utils import backend_registration

from tests.devices.registry import checks_of

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a backend from Python",
)


def outcomes(module, folder):
    # Parallel workers have a folder each, inside the run's own.
    path = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / f"{module}.json"
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            command = [sys.executable, "-m", "tests.devices.registry", module, path]
            subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    return json.loads(path.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("module", "name"), [(x, name) for x in ("checks", "graphs") for name in checks_of(x)]
)
def test_on_a_simulated_gpu(module, name, tmp_path_factory):
    if failure := outcomes(module, tmp_path_factory.getbasetemp())[name]:
        pytest.fail(failure, pytrace=False)
