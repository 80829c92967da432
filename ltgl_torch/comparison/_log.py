"""A comparison's folder: the journal of finished fits, and their TensorBoard runs."""

import json
import os
import re
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

from .._runtime._files import naming, too_new, write_text
from ..tracking._board import write_run

FORMAT, VERSION = "ltgl-torch comparison", 1
JOURNAL = "comparison.jsonl"


class Log:
    """The journal is a header line, and then one line of JSON for each fit."""

    def __init__(self, folder: Path) -> None:
        self.path, self.runs = folder / JOURNAL, folder / "tensorboard"
        if not self.path.exists():
            write_text(self.path, json.dumps({"format": FORMAT, "version": VERSION}) + "\n")
        content = self.path.read_bytes()
        # A line without its end was being written when the process died.
        intact = content.rfind(b"\n") + 1
        try:
            header, *records = map(json.loads, content[:intact].splitlines())
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            is_newer = header["version"] > VERSION
            self.records = {} if is_newer else {record["key"]: record for record in records}
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self.path} is damaged ({error}). Repair it, or compare in another folder."
            ) from error
        if is_newer:
            raise too_new(self.path, header["version"], VERSION)
        os.truncate(self.path, intact)
        # The runs are a view of the journal, for the models and data sets of this call.
        for events in list(self.runs.glob("*/events.out.tfevents.*")):
            events.unlink()
            with suppress(OSError):
                events.parent.rmdir()

    def append(self, record: dict[str, Any]) -> None:
        """Put a fit on the disk before returning."""
        with naming(self.path), self.path.open("ab") as file:
            file.write(json.dumps(record).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())

    def show(self, number: int, labels: dict[str, Any], scores: dict[str, Any]) -> None:
        """Write one fit's run."""
        name = re.sub(r"[^\w.-]+", "_", "-".join([f"{number:04d}", *map(str, labels.values())]))
        numbers = {key: value for key, value in scores.items() if isinstance(value, Real)}
        write_run(self.runs / name[:100], labels, numbers, 0)
