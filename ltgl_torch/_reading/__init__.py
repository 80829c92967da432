"""Files as people save them, read into rows with time labels."""

from ltgl_torch._reading.reader import read_samples
from ltgl_torch._reading.samples.result import Samples

__all__ = ["Samples", "read_samples"]
