"""What the packages above may use of this one, besides its public names. Users may not."""

from ._algebra import _Combination, _Scaled
from ._holder import Holder, as_float_tensor, on_device, refuse_apple
from ._names import TEMPORAL_PENALTIES
from ._spectral import log_determinant

__all__ = [
    "TEMPORAL_PENALTIES",
    "Holder",
    "_Combination",
    "_Scaled",
    "as_float_tensor",
    "log_determinant",
    "on_device",
    "refuse_apple",
]
