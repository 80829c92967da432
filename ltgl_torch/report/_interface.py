"""What the packages above may use of this one, besides its public names. Users may not."""

from ._changes import passed
from ._findings import find

__all__ = ["find", "passed"]
