"""The reader, from files as people save them to rows with time labels. It imports `inputs`."""

from ltgl_torch.io._reader import read_samples
from ltgl_torch.io._samples.result import Samples

__all__ = ["Samples", "read_samples"]
