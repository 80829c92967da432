import subprocess
import sys
import zipfile
from pathlib import Path
from shutil import copy, copytree, ignore_patterns

import pytest

ROOT = Path(__file__).parent.parent


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    pytest.importorskip("setuptools", "77")
    copytree(ROOT / "ltgl_torch", tmp_path / "ltgl_torch", ignore=ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        copy(ROOT / name, tmp_path)
    files = (path for path in (tmp_path / "ltgl_torch").rglob("*") if path.is_file())
    expected = {path.relative_to(tmp_path).as_posix() for path in files}
    script = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("ltgl_torch/")} == expected
    assert "ltgl_torch/py.typed" in expected
