"""Print pip constraints that hold each dependency at the lowest version pyproject.toml allows."""

import re
import tomllib
from pathlib import Path


def lowest_versions(project):
    extras = project.get("optional-dependencies", {}).values()
    pins = []
    for requirement in [*project["dependencies"], *(each for extra in extras for each in extra)]:
        name = re.match(r"[\w.-]+", requirement)[0]
        if name == project["name"]:
            continue
        bound = re.search(r">=\s*([\w.]+)", requirement.partition(";")[0])
        if not bound:
            raise ValueError(f"{requirement!r} has no lower bound to test. Give it one with >=.")
        pins.append(f"{name}=={bound[1]}")
    return pins


if __name__ == "__main__":
    with (Path(__file__).parent.parent / "pyproject.toml").open("rb") as stream:
        print(*lowest_versions(tomllib.load(stream)["project"]), sep="\n")
