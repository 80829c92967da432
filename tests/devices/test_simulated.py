"""One result for each check on the simulated GPU. They share one process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from torch.utils import backend_registration

from tests.devices.checks import CHECKS

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a backend from Python",
)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    # Parallel workers have a folder each, inside the run's own.
    path = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "simulated.json"
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            command = [sys.executable, "-m", "tests.devices.checks", path]
            subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    return json.loads(path.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", CHECKS)
def test_on_a_simulated_gpu(outcomes, name):
    if outcomes[name]:
        pytest.fail(outcomes[name], pytrace=False)
