"""What the packages above may use of this one, besides its public names. Users may not."""

from ._callbacks import CallbackLike
from ._result import Iterate

__all__ = ["CallbackLike", "Iterate"]
