"""What the packages above may use of this one, besides its public names. Users may not."""

from ._base import as_float_tensor
from ._spectral import log_determinant

__all__ = ["as_float_tensor", "log_determinant"]
