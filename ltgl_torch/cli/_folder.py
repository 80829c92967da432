"""The result folder: which files are ours, and when they may be replaced."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

MODEL, SUMMARY, REPORT = "model.npz", "summary.json", "report.html"
EDGES, DEVIATION, TRIALS = "edges.csv", "deviation.csv", "trials.csv"
CHANGES, SCORES, LOADINGS = "changes.csv", "factor_scores.csv", "factor_loadings.csv"
LABELS, SEGMENTS, OCCUPANCY = REGIME_TABLES = "regimes.csv", "segments.csv", "occupancy.csv"
SEARCH, JOURNAL, GRAPHML = "search", "journal.jsonl", "graphml"

_LOCK = ".lock"
_ALWAYS = (MODEL, SUMMARY, EDGES, DEVIATION, REPORT)
_OPTIONAL = re.compile(
    "|".join([TRIALS, CHANGES, SCORES, LOADINGS, *REGIME_TABLES, rf"{GRAPHML}/[\w.-]+\.graphml"])
)


def check_folder(folder: Path, planned: list[str], may_replace: bool, inputs: list[Path]) -> None:
    """Refuse now what would fail, or lose something, once the fit is done."""
    for name in (*_ALWAYS, *planned):
        path = folder / name
        nearest = next(parent for parent in path.absolute().parents if parent.exists())
        if not nearest.is_dir():
            raise ValueError(f"{nearest} is a file, not a folder. Choose another out (--out).")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"{nearest} cannot be written to. Choose another out (--out).")
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Move it, or choose another out (--out).")
        if not path.exists():
            continue
        if any(other.exists() and path.samefile(other) for other in inputs):
            raise ValueError(
                f"{path} is an input, and would be replaced. Choose another out (--out)."
            )
        if not may_replace:
            raise ValueError(
                f"{folder} already holds {name}. Pass --overwrite to replace the results, or "
                "choose another out (--out)."
            )


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. If nothing gets written, leave no trace."""
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"Another run is writing to {folder}. Wait for it, or choose another out (--out)."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for path in created:
                path.rmdir()


def remove_stale(folder: Path, listed: list[str]) -> None:
    """Remove what described the previous model. ``listed`` are the files of its summary."""
    optional = [name for name in listed if isinstance(name, str) and _OPTIONAL.fullmatch(name)]
    for name in (*optional, *_ALWAYS):
        if name != MODEL:
            (folder / name).unlink(missing_ok=True)


def graphml_name(place: int, length: int, label: str) -> str:
    """Return a name that sorts by time, and is unique whatever the label holds."""
    safe = re.sub(r"[^A-Za-z0-9.-]+", "-", label)[:40].strip(".-")
    return f"{GRAPHML}/{place:0{len(str(length - 1))}}_{safe}.graphml"
