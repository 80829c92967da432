"""Files as people save them, read into rows with time labels."""

from ltgl_torch.data._reading.reader import read_samples
from ltgl_torch.data._reading.result import Samples

__all__ = ["Samples", "read_samples"]
