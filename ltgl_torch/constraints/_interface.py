"""What the packages above may use of this one, besides its public names. Users may not."""

from ._base import _Applied, _Offset, _Sum
from ._sparse import Sparse, remembered

__all__ = ["Sparse", "_Applied", "_Offset", "_Sum", "remembered"]
