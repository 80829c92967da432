import os
import subprocess
import sys
from pathlib import Path
from shutil import copytree, ignore_patterns

import pytest

import ltgl_torch

SCRIPT = """
import torch
from ltgl_torch.prox import prox_total_variation
print(*prox_total_variation(torch.tensor([0.0, 4.0]).view(2, 1, 1), 1.0).flatten().tolist())
"""


@pytest.mark.parametrize("writable", [True, False])
def test_the_compiled_prox_runs_with_or_without_a_place_for_its_cache(tmp_path, writable):
    package, home = tmp_path / "ltgl_torch", tmp_path / "home"
    copytree(Path(ltgl_torch.__file__).parent, package, ignore=ignore_patterns("__pycache__"))
    if not writable:
        # Permissions do not stop root, but a file in a folder's place does.
        (package / "prox" / "__pycache__").touch()
        home.touch()
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env |= dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(home))
    env["PYTHONPATH"] = str(tmp_path)
    run = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=env, capture_output=True)
    assert run.stdout.split() == [b"1.0", b"3.0"], run.stderr.decode()
    assert any(tmp_path.rglob("*.nbi")) == writable
