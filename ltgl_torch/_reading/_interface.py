"""What the packages above may use of this one, besides its public names. Users may not."""

from ltgl_torch._reading.limits import MANY_VARIABLES
from ltgl_torch._reading.samples.cautions import differing_between

__all__ = ["MANY_VARIABLES", "differing_between"]
