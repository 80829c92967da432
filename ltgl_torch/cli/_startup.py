"""What the command may set for its own process, and a library may not."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Idle threads sleep rather than spin, so that runs side by side share the cores.
_PASSIVE = {"OMP_WAIT_POLICY": "PASSIVE", "KMP_BLOCKTIME": "0", "OPENBLAS_THREAD_TIMEOUT": "4"}


@contextmanager
def own_process() -> Iterator[None]:
    """Prepare the imports within, unless the command runs inside a program that has torch."""
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.update(_PASSIVE | {k: os.environ[k] for k in _PASSIVE if k in os.environ})
    gc.disable()  # Imports make many objects and no garbage.
    try:
        yield
        gc.freeze()  # No later collection, and not the one at exit, need walk through them.
    finally:
        gc.enable()
