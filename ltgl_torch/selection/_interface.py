"""What the packages above may use of this one, besides its public names. Users may not."""

from ._changes.detect import COLUMNS

__all__ = ["COLUMNS"]
