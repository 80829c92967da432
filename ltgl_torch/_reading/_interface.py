"""What the packages above may use of this one, besides its public names. Users may not."""

from ltgl_torch._reading.samples.cautions import differing_between

__all__ = ["differing_between"]
