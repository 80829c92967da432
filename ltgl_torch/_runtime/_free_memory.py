"""How much more memory this process may take, and what limits it."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

_ROOT = Path("/")
# By kind of mount: the files of the limit and of the usage, and memory.stat's prefix for totals.
_CGROUP_FILES = {
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    "cgroup2": ("memory.max", "memory.current", ""),
}


def free_memory(device: torch.device) -> tuple[int, str]:
    """Return the free bytes, and where that is, as in "on cuda:0"."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached, f"on {device}"
    limits = [(psutil.virtual_memory().available, "on this machine")]
    if sys.platform == "linux":
        limits += _process_limits()
        with suppress(OSError, ValueError):
            limits += _cgroup_limits()
    free, where = min(limits)
    return max(free, 0), where


def _process_limits() -> Iterator[tuple[int, str]]:
    import resource

    used = psutil.Process().memory_info()
    for kind, taken, flag in (
        (resource.RLIMIT_AS, used.vms, "-v"),
        (resource.RLIMIT_DATA, used.data, "-d"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - taken, f"under this process's limit (ulimit {flag})"


def _cgroup_limits() -> Iterator[tuple[int, str]]:
    for folder, (limit, usage, prefix) in _cgroups():
        # A group without a limit lacks the file, or has "max" in it.
        with suppress(OSError, ValueError):
            free = int((folder / limit).read_text()) - int((folder / usage).read_text())
            # Cached files count as used, but give way.
            with suppress(OSError, KeyError):
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                free += int(stat[f"{prefix}active_file"]) + int(stat[f"{prefix}inactive_file"])
            yield free, "under the container's or job's limit (cgroup)"


def _cgroups() -> Iterator[tuple[Path, tuple[str, str, str]]]:
    """Yield this process's memory groups and their ancestors, whose limits all apply."""
    own = {}
    for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in (_ROOT / "proc/self/mountinfo").read_text().splitlines():
        mount, _, source = (part.split() for part in line.partition(" - "))
        kind = source[0]
        if kind in own and (kind == "cgroup2" or "memory" in source[-1].split(",")):
            # A container sees only its own part of the tree.
            root, point = mount[3:5]
            inside = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            for folder in (inside, *inside.parents):
                yield _ROOT / point.lstrip("/") / folder, _CGROUP_FILES[kind]
