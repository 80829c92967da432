"""Files to samples, synthetic data sets, and scores against a known truth."""

from ltgl_torch._reading import Samples, read_samples
from ltgl_torch.data._scenes import Scene, make_scene
from ltgl_torch.data._scores import structure_scores
from ltgl_torch.data._synthetic import SyntheticData, make_change_point, make_p1, make_p2

__all__ = [
    "Samples",
    "Scene",
    "SyntheticData",
    "make_change_point",
    "make_p1",
    "make_p2",
    "make_scene",
    "read_samples",
    "structure_scores",
]
