import numpy as np

from ltgl_torch import TimeGraphicalLasso


def test_an_edge_that_goes_is_not_kept_on_by_its_past():
    precision = np.tile(np.eye(3), (6, 1, 1))
    precision[:3, 0, 1] = precision[:3, 1, 0] = 0.5
    precision[5, 1, 2] = precision[5, 2, 1] = 0.3
    covariances = np.linalg.inv(precision)
    plain, adaptive = (
        TimeGraphicalLasso(0.02, 0.3, adaptive=flag).fit_covariances(covariances, 100)
        for flag in (False, True)
    )
    leak = [abs(model.precision_[4:, 0, 1]).max() for model in (plain, adaptive)]
    assert leak[1] == 0 < leak[0]
    assert adaptive.precision_[5, 1, 2] > plain.precision_[5, 1, 2] > 0
