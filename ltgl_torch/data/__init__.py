"""The names of `io` and `datasets`, under the one roof that they first had."""

from .. import datasets, io
from ..datasets import *  # noqa: F403
from ..io import *  # noqa: F403

__all__ = sorted([*datasets.__all__, *io.__all__])
