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
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from .. import __version__
from .._runtime._files import naming, too_new, write_text
from .._runtime._warnings import warn
from ._differences import difference, is_same
from ._record import Trial

FORMAT, VERSION = "ltgl-torch search", 4
_PACKAGES = ("torch", "numpy", "scipy", "scikit-learn", "scikit-optimize")


class Journal:
    """A folder's journal. ``header`` is None until a search has begun there."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "journal.jsonl"
        self.header: dict[str, Any] | None = None
        self.trials: list[Trial] = []
        self._intact_bytes = 0
        if self.path.exists():
            self._read()
            self.trials = list({trial.trial: trial for trial in self.trials}.values())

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
        if self.header is None:
            versions = {"ltgl-torch": __version__, "python": platform.python_version()}
            versions |= {name: version(name) for name in _PACKAGES}
            header = {"format": FORMAT, "version": VERSION, "seed": seed, "settings": settings}
            header |= {"code": code, "resolved": resolved, "versions": versions}
            write_text(self.path, _line(header))
            return
        before = {"random_state": self.header["seed"], **self.header["settings"]}
        for name, value in {"random_state": seed, **settings}.items():
            if not is_same(before.get(name), value):
                raise ValueError(
                    f"{self.path.parent} holds a search with other {name}: "
                    f"{difference(name, before.get(name), value)}. Use the same data and settings "
                    "to resume it, or another folder."
                )
        if self.path.stat().st_size > self._intact_bytes:
            os.truncate(self.path, self._intact_bytes)
        self._check_code(self.header, code)

    def _check_code(self, header: dict[str, Any], code: dict[str, Any]) -> None:
        """Refuse edited code. If there is nothing to compare it with, record it for next time."""
        before, now = header["code"]["sha256"], code["sha256"]
        if header["code"]["python"] == code["python"]:
            if edited := [name for name in before | now if before.get(name) != now.get(name)]:
                raise ValueError(
                    f"{self.path.parent} holds a search with other code: that of "
                    f"{' and '.join(edited)}, or a value that it refers to, has changed. Restore "
                    "it to resume the search, or use another folder."
                )
            return
        if now:
            warn(
                f"{self.path} is from another version of ltgl-torch or Python, so edits to the "
                f"code of {' and '.join(now)} cannot be ruled out. If there were any, search in "
                "another folder. Later edits will be noticed."
            )
        trials = self.path.read_text(encoding="utf-8").partition("\n")[2]
        write_text(self.path, _line(header | {"version": VERSION, "code": code}) + trials)

    def append(self, trial: Trial) -> None:
        """Put a trial on the disk before returning."""
        # Without metrics, a line is one that earlier versions have too.
        fields = ((k, v) for k, v in asdict(trial).items() if k != "metrics" or v)
        record = {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in fields}
        with naming(self.path), self.path.open("ab") as file:
            file.write(_line(record).encode())
            file.flush()
            os.fsync(file.fileno())


def _line(record: dict[str, Any]) -> str:
    return json.dumps(record, allow_nan=False) + "\n"


@contextmanager
def open_journal(log_dir: str | os.PathLike[str] | None) -> Iterator[Journal | None]:
    """Hold a folder's journal."""
    with held_folder(log_dir, "search") as folder:
        yield None if folder is None else Journal(folder)


@contextmanager
def held_folder(log_dir: str | os.PathLike[str] | None, job: str) -> Iterator[Path | None]:
    """Keep others out of a folder. The system frees the lock if the process is killed."""
    if log_dir is None:
        yield None
        return
    folder = Path(log_dir).expanduser()
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"Another {job} is running in {folder}. Wait for it, or use another folder."
        ) from None
    except OSError as error:
        raise ValueError(f"log_dir must be a folder that can be written to: {error}") from error
    try:
        yield folder
    finally:
        lock.release()
