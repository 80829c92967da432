import numpy as np
import pytest

from ltgl_torch.data import make_change_point, make_p1, make_p2

MAKERS = [make_p1, make_p2, make_change_point]


def step_sizes(stack):
    return np.linalg.norm(np.diff(stack, axis=0), axis=(1, 2))


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize(("d", "T", "rank"), [(5, 30, 2), (10, 2000, 3), (400, 2, 20), (8, 3, 0)])
def test_truth_is_valid_at_any_size(make, d, T, rank):
    data = make(d, T, 4, rank, random_state=0)
    assert data.X.shape == (T, 4, d)
    for stack in (data.precision, data.latent):
        assert np.array_equal(stack, stack.swapaxes(1, 2))
    assert np.linalg.eigvalsh(data.precision - data.latent).min() > 0.19
    assert np.linalg.eigvalsh(data.latent).min() > -1e-12
    assert (np.linalg.matrix_rank(data.latent) == rank).all()
    assert np.count_nonzero(data.precision, axis=(1, 2)).max() <= 5 * d


@pytest.mark.parametrize("make", MAKERS)
def test_samples_follow_the_observed_precision(make):
    data = make(6, 2, 100_000, 2, random_state=1)
    whitened = data.X @ np.linalg.cholesky(data.precision - data.latent)
    covariance = whitened.swapaxes(1, 2) @ whitened / 100_000
    assert np.abs(covariance - np.eye(6)).max() < 5 * np.sqrt(2 / 100_000)


@pytest.mark.parametrize("make", MAKERS)
def test_the_seed_decides_the_draw(make):
    first, again, other = (make(8, 3, 5, 2, random_state=seed).X for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_p1_switches_one_edge_a_step():
    precision = make_p1(random_state=0).precision
    assert (np.count_nonzero(np.diff(precision, axis=0), axis=(1, 2)) == 2).all()
    assert (np.count_nonzero(np.diff(precision != 0, axis=0), axis=(1, 2)) == 2).all()


def test_p2_drifts_by_epsilon_on_a_fixed_graph():
    precision = make_p2(epsilon=0.05, random_state=0).precision
    np.testing.assert_allclose(step_sizes(precision), 0.05)
    assert not np.diff(precision != 0, axis=0).any()


@pytest.mark.parametrize("change", ["network", "latent"])
@pytest.mark.parametrize("seed", range(5))
def test_the_planted_change_is_alone_and_shows_in_the_samples(change, seed):
    data = make_change_point(change=change, change_time=3, random_state=seed)
    moving, still = (data.precision, data.latent)[:: 1 if change == "network" else -1]
    assert np.flatnonzero(step_sizes(moving)).tolist() == [data.change_time - 1] == [2]
    assert not step_sizes(still).any()
    assert step_sizes(data.X.swapaxes(1, 2) @ data.X).argmax() == 2


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (make_p1, {"n_latent": 51}),
        (make_p1, {"n_times": 2.5}),
        (make_p2, {"epsilon": -1}),
        (make_change_point, {"change": "both"}),
        (make_change_point, {"change_time": 0}),
    ],
)
def test_bad_settings_are_named(make, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make(**options)
