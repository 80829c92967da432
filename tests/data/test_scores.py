import numpy as np
import pytest
from sklearn.metrics import accuracy_score, f1_score

from ltgl_torch.data import make_p1, structure_scores


def test_edge_scores_agree_with_scikit_learn():
    truth, estimate = (make_p1(8, 6, 1, 2, random_state=seed).precision for seed in (0, 1))
    scores = structure_scores(truth, estimate)
    upper = (slice(None), *np.triu_indices(8, 1))
    edges = [(stack[upper] != 0).ravel() for stack in (truth, estimate)]
    assert 0 < scores["f1"] < scores["f1_with_diagonal"] < 1
    assert scores["f1"] == pytest.approx(f1_score(*edges))
    assert scores["accuracy"] == pytest.approx(accuracy_score(*edges))
    with_diagonal = f1_score(truth.ravel() != 0, estimate.ravel() != 0)
    assert scores["f1_with_diagonal"] == pytest.approx(with_diagonal)
    assert np.isnan(scores["mean_rank_error"])


def test_mse_is_a_mean_norm_of_the_upper_triangle():
    truth = np.stack([np.eye(3)] * 2)
    estimate = np.stack([[[9, 3, 4], [3, 9, 0], [4, 0, 9]], np.eye(3)])
    assert structure_scores(truth, estimate)["mse"] == pytest.approx(2 * 5 / (2 * 3 * 2))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_rank_error_ignores_units_and_round_off(dtype, scale):
    truth, other = (make_p1(30, 2, 1, rank, random_state=0) for rank in (3, 5))
    latent = (np.stack([other.latent[0], np.zeros((30, 30))]) * scale).astype(dtype)
    scores = structure_scores(truth.precision, truth.precision, truth.latent, latent)
    assert scores["mean_rank_error"] == (2 + 3) / 2


def test_two_empty_graphs_agree():
    assert structure_scores(np.eye(3), np.eye(3))["f1"] == 1


@pytest.mark.parametrize("estimate", [np.eye(4), np.ones(3), np.full((3, 3), np.nan)])
def test_a_bad_estimate_is_refused(estimate):
    with pytest.raises(ValueError, match=r"^precision"):
        structure_scores(np.eye(3), estimate)
