"""The file reader of `io`, and the generators and scores of `datasets`."""

from .. import datasets, io
from ..datasets import *  # noqa: F403
from ..io import *  # noqa: F403

__all__ = sorted([*datasets.__all__, *io.__all__])
