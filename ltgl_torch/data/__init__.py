"""Files to samples, synthetic data sets, and scores against a known truth."""

from ltgl_torch.data.scores import structure_scores
from ltgl_torch.data.synthetic import SyntheticData, make_change_point, make_p1, make_p2

__all__ = ["SyntheticData", "make_change_point", "make_p1", "make_p2", "structure_scores"]
