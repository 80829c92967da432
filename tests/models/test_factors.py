"""Each hidden factor keeps one column while others come and go."""

import numpy as np
import pytest

from ltgl_torch import AutoLTGL, GraphicalLasso


def with_latent(latent):
    """Return a model that holds these L, and Θ = I."""
    length, size = latent.shape[:2]
    model = GraphicalLasso().fit(np.random.default_rng(0).normal(size=(length, 30, size)))
    model.precision_, model.latent_ = np.tile(np.eye(size), (length, 1, 1)), latent
    return model


@pytest.mark.parametrize("course", ["AB A B AB", "AB AC BC", "A - B A", "ABC AB B BC", "AB CD AB"])
@pytest.mark.parametrize("rotation", [None, "varimax"])
def test_known_factors_come_back_in_their_own_columns(course, rotation):
    names = sorted(set(course) - {*" -"})
    truth = np.random.default_rng(1).normal(size=(60, len(names))) / 15
    present = np.array([[name in part for name in names] for part in course.split()])
    B = truth * present[:, None]
    found = with_latent(B @ B.swapaxes(1, 2)).latent_factors(rotation)
    np.testing.assert_allclose(found @ found.swapaxes(1, 2), B @ B.swapaxes(1, 2), atol=1e-12)
    assert sorted(found.any(1).T.tolist()) == sorted(present.T.tolist())
    if course != "AB CD AB":
        distances = np.abs(np.abs(found[..., None]) - np.abs(B[:, :, None])).max((0, 1))
        assert distances.min(0).max() < 1e-6


def test_a_slowly_turning_factor_is_one_factor_and_columns_are_limited():
    angles = np.linspace(0, 3, 20)
    B = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)[..., None] / 2
    np.testing.assert_allclose(
        np.abs(with_latent(B * B.swapaxes(1, 2)).latent_factors()), np.abs(B), atol=1e-9
    )
    B = np.random.default_rng(0).normal(size=(80, 12, 2)) / 10
    found = with_latent(B @ B.swapaxes(1, 2)).latent_factors()
    assert found.shape == (80, 12, 12) and (found.any(1).sum(1) == 2).all()
    np.testing.assert_allclose(found @ found.swapaxes(1, 2), B @ B.swapaxes(1, 2), atol=1e-12)


def test_scores_loadings_and_varimax_from_a_fit():
    rng = np.random.default_rng(500)
    loadings, factors = np.repeat(np.eye(2), 10, 0), rng.normal(size=(4, 500, 2))
    X = rng.normal(size=(4, 500, 20)) + factors @ loadings.T
    model = AutoLTGL().fit(X)
    table = model.factor_loadings("varimax").loc[0]
    assert table.index.name == "variable" and [*table] == ["factor_1", "factor_2"]
    np.testing.assert_allclose(np.sort(table, axis=1), [[0, 0.5**0.5]] * 20, atol=0.07)
    with pytest.raises(ValueError, match="varimax"):
        model.latent_factors("promax")

    factors[1, :, 1] = factors[2, :, 0] = 0
    X = rng.normal(size=(4, 500, 20)) + factors @ loadings.T
    scores = AutoLTGL().fit(X).factor_scores(X).to_numpy()
    own = np.abs(np.corrcoef(scores.T, factors.reshape(-1, 2).T)[:2, 2:])
    assert scores.shape == (2000, 2) and own.max(0).min() > 0.9
    assert scores.reshape(4, 500, 2).any(1).sum(1).tolist() == [2, 1, 1, 2]
