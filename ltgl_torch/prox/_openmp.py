"""Run Python functions on torch's own OpenMP threads.

After each operation those threads spin for milliseconds, and take the cores from any other pool.
Giving them the work avoids that, and what they call stays serial, since regions do not nest.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def _parallel_region() -> Any:
    runtimes = ThreadpoolController().select(prefix="libgomp").lib_controllers
    own = [runtime for runtime in runtimes if "torch" in runtime.filepath] or runtimes
    if len(own) != 1:
        return None
    region = own[0].dynlib.GOMP_parallel
    region.argtypes, region.restype = (_Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return region


def run_on_team(work: Callable[[], None], threads: int) -> bool:
    """Call ``work``, which must not raise, once on each thread. Tell whether there is a team."""
    region = _parallel_region()
    if region is not None:
        region(_Body(lambda _: work()), None, threads, 0)
    return region is not None
