import tomllib
from pathlib import Path

import pytest

from tests.oldest import lowest_versions


def test_each_requirement_is_held_at_its_lower_bound():
    extras = {"test": ["own[dask]", "b[x]<3,>=2.0.1"], "lint": ["c >= 4; python_version >= '3'"]}
    project = {"name": "own", "dependencies": ["a-z>=1.2,<2"], "optional-dependencies": extras}
    assert lowest_versions(project) == ["a-z==1.2", "b==2.0.1", "c==4"]
    with pytest.raises(ValueError, match="'a<2' has no lower bound"):
        lowest_versions({"name": "own", "dependencies": ["a<2"]})


def test_every_dependency_has_a_lower_bound():
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    assert len(lowest_versions(project)) > len(project["dependencies"])
