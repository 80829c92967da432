"""The trial journal: a header line, then one line of JSON for each finished trial.

A trial that was tried again has several lines, of which the last counts.
"""

import json
import math
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

from .. import __version__
from .._runtime._files import append_line, too_new, write_text
from .._runtime._folder import Folder, held_folder
from .._runtime._warnings import warn
from ._differences import as_earlier, difference, is_same
from ._record import Trial

FORMAT, VERSION = "ltgl-torch search", 5
_PACKAGES = ("torch", "numpy", "scipy", "scikit-learn", "scikit-optimize")


class Journal:
    """A folder's journal. ``header`` is None until a search has begun there."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.path = folder, folder.path / "journal.jsonl"
        self.header: dict[str, Any] | None = None
        self.trials: list[Trial] = []
        self._intact_bytes = 0
        if self.path.exists():
            self._read()
            self.trials = list({trial.trial: trial for trial in self.trials}.values())
        self.is_earlier = self.header is not None and self.header["version"] < 5
        if folder.starts_afresh:
            self.header, self.trials = None, []

    def _read(self) -> None:
        content = self.path.read_bytes()
        # A line without its end was being written when the process died.
        self._intact_bytes = content.rfind(b"\n") + 1
        for number, line in enumerate(content[: self._intact_bytes].splitlines() or [b""], 1):
            try:
                record = json.loads(line)
                if number > 1:
                    self.trials.append(Trial(**{k: v for k, v in record.items() if v is not None}))
                    continue
                if record["format"] != FORMAT:
                    raise ValueError(f"its format is {record['format']!r}")
                if record["version"] > VERSION:
                    break
                # Version 1 did not record the user's code.
                code = record["code"] if record["version"] > 1 else {"python": None, "sha256": {}}
                self.header = record | {
                    "seed": int(record["seed"]),
                    "settings": dict(record["settings"]),
                    "code": {"python": code["python"], "sha256": dict(code["sha256"])},
                }
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise ValueError(
                    f"Line {number} of {self.path} is damaged ({error}). Repair or delete that "
                    "line, or search in another folder."
                ) from error
        if self.header is None:
            raise too_new(self.path, record["version"], VERSION)

    def begin(
        self, seed: int, settings: dict[str, Any], code: dict[str, Any], resolved: dict[str, Any]
    ) -> None:
        """Write the header, or check that the one there describes the same search."""
        code = dict(code)
        earlier_hashes = code.pop("earlier")
        if self.header is None:
            versions = {"ltgl-torch": __version__, "python": platform.python_version()}
            versions |= {name: version(name) for name in _PACKAGES}
            header = {"format": FORMAT, "version": VERSION, "seed": seed, "settings": settings}
            header |= {"code": code, "resolved": resolved, "versions": versions}
            write_text(self.path, _line(header))
            return
        before = {"random_state": self.header["seed"], **self.header["settings"]}
        now = {"random_state": seed, **settings}
        for name, value in (as_earlier(now) if self.is_earlier else now).items():
            if not is_same(before.get(name), value):
                raise ValueError(
                    f"{self.path.parent} holds a search with other {name}: "
                    f"{difference(name, before.get(name), value)}. Use the same data and settings "
                    "to resume it, or another folder."
                )
        if self.path.stat().st_size > self._intact_bytes:
            os.truncate(self.path, self._intact_bytes)
        hashes = earlier_hashes if self.is_earlier else code["sha256"]
        self._check_code(self.header["code"], code["python"], hashes)
        if self.is_earlier or self.header["code"] != code:
            header = self.header | {"version": VERSION, "settings": settings, "code": code}
            trials = self.path.read_text(encoding="utf-8").partition("\n")[2]
            write_text(self.path, _line(header) + trials)

    def _check_code(self, recorded: dict[str, Any], python: str, now: dict[str, str]) -> None:
        """Refuse edited code, and warn if there is nothing to compare it with."""
        before = recorded["sha256"]
        if recorded["python"] == python:
            if edited := [name for name in before | now if before.get(name) != now.get(name)]:
                raise ValueError(
                    f"{self.path.parent} holds a search with other code: that of "
                    f"{' and '.join(edited)}, or a value that it refers to, has changed. Restore "
                    "it to resume the search, or use another folder."
                )
        elif now:
            warn(
                f"{self.path} is from another version of ltgl-torch or Python, so edits to the "
                f"code of {' and '.join(now)} cannot be ruled out. If there were any, search in "
                "another folder. Later edits will be noticed."
            )

    def append(self, trial: Trial) -> None:
        """Put a trial on the disk before returning."""
        # Without metrics, a line is one that earlier versions have too.
        fields = ((k, v) for k, v in asdict(trial).items() if k != "metrics" or v)
        record = {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in fields}
        append_line(self.path, _line(record))


def _line(record: dict[str, Any]) -> str:
    return json.dumps(record, allow_nan=False) + "\n"


@contextmanager
def open_journal(log_dir: str | os.PathLike[str] | None) -> Iterator[Journal | None]:
    """Hold a folder's journal."""
    if log_dir is None:
        yield None
        return
    with held_folder(log_dir, "search") as folder:
        yield Journal(folder)
