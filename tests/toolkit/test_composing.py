"""Sums of penalties, shaped ones, shared variables, offsets and subjects, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from ltgl_torch import ADMM, Penalty, Problem, Term, Variable
from ltgl_torch.constraints import Pairs
from ltgl_torch.penalties import (
    L1,
    L2,
    MCP,
    SCAD,
    ElasticNet,
    Elementwise,
    Frobenius,
    FusedLasso,
    GaussianLoss,
    GroupLasso,
    Huber,
    Laplacian,
    OffDiagonal,
    OffDiagonalL1,
    PSDTrace,
    Rank,
    SquaredLoss,
    get_penalty,
)
from tests import oracle
from tests.custom import Box, Distance, DTrace
from tests.oracle import penalty

S, THETA, SOLVER = oracle.covariances(), Variable("theta"), ADMM(tol=1e-7, max_iter=5000)
FIT = Term(GaussianLoss(S), THETA)


def unknowns(count=3):
    return [cp.Variable((4, 4), symmetric=True) for _ in range(count)]


def gaussian(series, covariances=S):
    return sum(cp.trace(s @ x) - cp.log_det(x) for s, x in zip(covariances, series, strict=True))


def total(name, series):
    return sum(penalty(name, x) for x in series)


def assert_matches(result, value, is_certified=True, **variables):
    assert result.converged and result.objective == pytest.approx(value, rel=1e-6)
    assert result.objective - result.duality_gap <= value + 1e-7 * abs(value)
    assert result.duality_gap < 1e-5 * abs(value) or not is_certified
    for name, series in variables.items():
        expected = np.reshape([x.value for x in series], result[name].shape)
        np.testing.assert_allclose(result[name], expected, atol=1e-3)


CHANGES = {
    "sum": (0.3 * L1() + 0.7 * L2(), lambda x: 0.3 * penalty("l1", x) + 0.7 * penalty("l2", x)),
    "nested": (
        OffDiagonal(2 * (L1() + Laplacian() / 4)),
        lambda x: 2 * penalty("l1_offdiag", x) + 0.5 * penalty("laplacian_offdiag", x),
    ),
    "frobenius": (Frobenius(), lambda x: cp.norm(x, "fro")),
    "huber": (Huber(0.05), lambda x: cp.sum(cp.huber(x, 0.05)) / 2),
    "elastic net": (ElasticNet(0.3), lambda x: 0.3 * cp.sum(cp.abs(x)) + 0.7 * cp.sum_squares(x)),
    "power": (Elementwise(lambda x: x.abs() ** 1.5), lambda x: cp.sum(cp.abs(x) ** 1.5)),
    "lopsided": (
        Elementwise(lambda x: torch.maximum(x, -3 * x) + (x - 0.1).relu()),
        lambda x: cp.sum(cp.maximum(x, -3 * x) + cp.pos(x - 0.1)),
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_temporal_penalties(name):
    ours, theirs = CHANGES[name]
    theta = unknowns()
    drift = sum(theirs(theta[t + 1] - theta[t]) for t in range(2))
    value = oracle.minimize(gaussian(theta) + 0.2 * drift)
    problem = Problem(fit=FIT, drift=Term(ours, THETA.diff(), 0.2))
    result = SOLVER.solve(problem)
    assert_matches(result, value, theta=theta)
    assert float(problem(result.variables)) == pytest.approx(result.objective)


def test_a_sum_becomes_terms_and_may_hold_a_loss_or_a_set():
    theta = unknowns()
    limits = [cp.abs(x) <= 0.6 for x in theta]
    value = oracle.minimize(gaussian(theta) + 0.1 * total("l1_offdiag", theta), limits)
    result = SOLVER.solve(
        Problem(f=Term(GaussianLoss(S) + 0.1 * OffDiagonalL1() + Box(0.6), THETA))
    )
    assert list(result.residuals) == ["f[0]", "f[1]", "f[2]"]
    assert_matches(result, value, theta=theta)


@pytest.mark.parametrize("factor", [-1, np.inf, np.nan, torch.ones(2)], ids=str)
def test_a_bad_factor_is_refused(factor):
    with pytest.raises(ValueError, match="one finite number"):
        L1() * factor


@pytest.mark.parametrize("step", [0.1, 0.7, 0.8, 3.0])
@pytest.mark.parametrize("name", ["mcp", "scad"])
def test_folded_penalties_have_their_published_form_and_a_global_prox(name, step):
    x = np.linspace(-4, 4, 16001)
    size, level, a = np.abs(x), 0.25, 3.2
    if name == "mcp":
        ours = MCP(a * level)
        cost = np.where(size <= a * level, level * size - x**2 / (2 * a), a * level**2 / 2)
    else:
        ours, middle = SCAD(a * level, a), (2 * a * level * size - x**2 - level**2) / (2 * (a - 1))
        cost = np.select([size <= level, size <= a * level], [level * size, middle], level**2 * 2.1)
    np.testing.assert_allclose(level * ours(torch.tensor(x).view(-1, 1, 1)), cost, atol=1e-12)
    v = torch.linspace(-3, 3, 101, dtype=torch.float64).view(-1, 1, 1)
    z = ours.prox(v, torch.full_like(v, step))
    best = (step * cost / level + (x - v.numpy()[:, 0]) ** 2 / 2).min(1)
    assert ((step * ours(z) + (z - v).flatten() ** 2 / 2).numpy() <= best + 1e-12).all()


def test_mcp_ends_at_a_stationary_point_without_shrinking_strong_edges():
    result = SOLVER.solve(Problem(fit=FIT, edges=Term(OffDiagonal(MCP(0.5)), THETA, 0.15)))
    theta, off = result["theta"].numpy(), ~np.eye(4, dtype=bool)
    pull, slope = np.linalg.inv(theta) - S, 0.15 * (1 - np.abs(theta) / 0.5).clip(0) * off
    assert result.converged and (np.abs(theta[:, off]) > 0.5).any() and not theta.all()
    np.testing.assert_allclose(pull[theta != 0], (slope * np.sign(theta))[theta != 0], atol=1e-4)
    assert (np.abs(pull[theta == 0]) <= 0.15 + 1e-4).all()


def test_rank_gives_the_truncated_decomposition():
    result = SOLVER.solve(Problem(fit=Term(SquaredLoss(S), THETA), rank=Term(Rank(2), THETA)))
    values, vectors = np.linalg.eigh(S)
    expected = vectors[..., 2:] * values[:, None, 2:] @ vectors[..., 2:].swapaxes(1, 2)
    np.testing.assert_allclose(result["theta"], expected, atol=1e-5)


def test_elementwise_is_exact_and_has_exact_zeros():
    v, step = torch.tensor(S) - 1, torch.full((3, 1, 1), 0.4).double()
    z = Elementwise(torch.abs).prox(v, step)
    torch.testing.assert_close(z, L1().prox(v, step), rtol=0, atol=1e-14)
    assert torch.equal(z == 0, v.abs() <= 0.4)
    z = Elementwise(torch.exp).prox(30 * v, step)
    torch.testing.assert_close(z + step * z.exp(), 30 * v, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x.abs().log1p(), "not convex"),
        (lambda x: x.abs().clamp_max(0.3), "not convex near 0.3"),
        (lambda x: x.abs().detach() + 0 * x, "autograd cannot follow"),
        (lambda x: (x != 0).double(), "torch's operations"),
        (lambda x: np.abs(x.numpy()), "torch's operations"),
        (lambda x: -x.log(), "not finite"),
        (lambda x: x.abs().sum(), "one value for each entry"),
        (lambda x: (x - x[0]).abs(), "one value for each entry"),
    ],
)
def test_elementwise_refuses_what_it_cannot_solve(function, message):
    with pytest.raises(ValueError, match=message):
        Elementwise(function)


@pytest.mark.parametrize("scale", [1, 1e3, 1e-3])
def test_the_squared_loss_in_any_units(scale):
    theta, latent = unknowns(), [cp.Variable((4, 4), PSD=True) for _ in S]
    fit = sum(cp.sum_squares(x + y - s) for x, y, s in zip(theta, latent, S, strict=True))
    rest = 0.4 * total("l1", theta) + 0.5 * sum(map(cp.trace, latent))
    value = oracle.minimize(fit + rest + oracle.chain("l2", 0.3, theta))
    L = Variable("latent")
    problem = Problem(
        fit=Term(SquaredLoss(S * scale), THETA + L),
        sparsity=Term(L1(), THETA, 0.4 * scale),
        rank=Term(PSDTrace(), L, 0.5 * scale),
        drift=Term(L2(), THETA.diff(), 0.3 * scale),
    )
    assert_matches(SOLVER.solve(problem), value * scale**2)


def test_a_researcher_s_loss_has_a_certificate():
    theta = unknowns()
    roots = np.linalg.cholesky(S)
    fit = sum(cp.sum_squares(x @ r) / 2 - cp.trace(x) for x, r in zip(theta, roots, strict=True))
    value = oracle.minimize(fit + 0.1 * total("l1_offdiag", theta))
    problem = Problem(
        fit=Term(DTrace(torch.tensor(S)), THETA), l1=Term(OffDiagonalL1(), THETA, 0.1)
    )
    assert_matches(SOLVER.solve(problem), value, theta=theta)


@pytest.mark.parametrize("second", ["l1", "l2", "linf", "node", "l2_offdiag"])
def test_a_sum_of_two_variables_with_norms_has_a_certificate(second):
    z, w, W = unknowns(), unknowns(), Variable("w")
    fit = gaussian([a + b for a, b in zip(z, w, strict=True)])
    value = oracle.minimize(fit + 0.1 * total("l1_offdiag", z) + 0.15 * total(second, w))
    problem = Problem(
        fit=Term(GaussianLoss(S), THETA + W),
        z=Term(OffDiagonalL1(), THETA, 0.1),
        w=Term(get_penalty(second), W, 0.15),
    )
    assert_matches(SOLVER.solve(problem), value)
    early = ADMM(max_iter=5).solve(problem)
    assert early.objective - early.duality_gap <= value


@pytest.mark.parametrize("length", [3, 140])
def test_a_shared_variable(length):
    covariances, common = np.resize(S, (length, 4, 4)), Variable("common", shared=True)
    counts = np.bincount(np.arange(length) % 3)
    own, (one,) = unknowns(), unknowns(1)
    each = (
        gaussian([x + one], [s]) + 0.1 * total("l1_offdiag", [x])
        for x, s in zip(own, S, strict=True)
    )
    value = oracle.minimize(sum(map(cp.multiply, counts, each)) + 0.12 * penalty("l1", one))
    problem = Problem(
        fit=Term(GaussianLoss(covariances), common + THETA),
        common=Term(L1(), common, 0.12),
        own=Term(OffDiagonalL1(), THETA, 0.1),
    )
    result = SOLVER.solve(problem)
    assert result["common"].shape == (1, 4, 4)
    assert_matches(result, value, common=[one])
    assert SOLVER.solve(problem, result).n_iter < result.n_iter / 2


def test_a_diagonal_that_no_norm_prices_does_not_hold_up_a_solve():
    z, w, W = unknowns(), unknowns(), Variable("w")
    fit = gaussian([a + b for a, b in zip(z, w, strict=True)]) + oracle.chain("l1", 0.1, z)
    value = oracle.minimize(fit + 0.1 * total("l1_offdiag", z) + 0.15 * total("l2_offdiag", w))
    problem = Problem(
        fit=Term(GaussianLoss(S), THETA + W),
        z=Term(FusedLasso(0.1, 0.1), THETA),
        w=Term(OffDiagonal(L2()), W, 0.15),
    )
    assert_matches(SOLVER.solve(problem), value, is_certified=False)


def test_offsets():
    theta, target = unknowns(), np.linalg.inv(S.mean(0))
    fit = gaussian([x + 0.1 * np.eye(4) for x in theta])
    near = 0.15 * total("l1", [x - target for x in theta])
    steps = 0.3 * total("laplacian", [0.02 - (theta[t + 1] - theta[t]) for t in range(2)])
    value = oracle.minimize(fit + near + steps)

    def problem(target):
        return Problem(
            fit=Term(GaussianLoss(S), 0.1 * np.eye(4) + THETA),
            near=Term(L1(), THETA - target, 0.15),
            steps=Term(Laplacian(), 0.02 - THETA.diff(), 0.3),
        )

    result, other = SOLVER.solve_many([problem(target), problem(torch.eye(4))])
    assert_matches(result, value, theta=theta)
    assert other.converged and (other["theta"] == torch.eye(4)).any()
    is_equal = np.abs([x.value - target for x in theta]) < 1e-6
    np.testing.assert_array_equal(np.abs(result["theta"].numpy() - target) < 1e-14, is_equal)


def test_subjects_by_times():
    covariances = oracle.covariances(6).reshape(2, 3, 4, 4)
    flat, theta = unknowns(6), Variable("theta", covariances.shape)
    along = oracle.chain("l1", 0.1, flat[:3]) + oracle.chain("l1", 0.1, flat[3:])
    across = 0.3 * total("l2", [flat[3 + t] - flat[t] for t in range(3)])
    value = oracle.minimize(gaussian(flat, covariances.reshape(6, 4, 4)) + along + across)
    pairs = Pairs([("control", "drug")], [1.5], labels=["control", "drug"])
    for term in (Term(L2(), theta.diff(axis=0), 0.3), Term(L2(), pairs(theta, axis=0), 0.2)):
        fit, drift = Term(GaussianLoss(covariances), theta), Term(L1(), theta.diff(), 0.1)
        problem = Problem(fit=fit, drift=drift, alike=term)
        result = SOLVER.solve(problem)
        assert result["theta"].shape == covariances.shape
        assert_matches(result, value, theta=flat)
        assert float(problem(result.variables)) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda: Term(L1(), Variable("other", (1, 4, 4))), r"shape \(1, 4, 4\), but GaussianLoss"),
        (lambda: Term(L1(), Variable("theta", (3, 5, 5))), r"covariances of shape \(3, 4, 4\)"),
        (lambda: Term(OffDiagonalL1(np.ones((5, 5))), THETA), r"has weights of shape \(5, 5\)"),
        (lambda: Term(OffDiagonalL1(np.ones((3, 4, 4))), THETA.diff()), r"shape \(2, 4, 4\)"),
        (lambda: Term(FusedLasso(0.1, [1, 2, 3]), THETA), "has 3 fusion weights"),
        (lambda: Term(Distance(torch.ones(2, 4, 4)), THETA), "Distance fails on that"),
        (lambda: Term(L1(), THETA - np.eye(5)), r"offset of shape \(5, 5\) does not fit theta"),
        (lambda: Term(L1(), THETA - np.triu(S)), "symmetric"),
        (lambda: Term(L1(), Variable("theta", shared=True)), "same shape= and shared="),
        (lambda: Term(L1(), Variable("one", (5, 5), shared=True)), r"matrices are \(4, 4\)"),
        (lambda: Term(L1(), THETA + THETA.diff(2)), "different lengths"),
        (lambda: Term(L1(), THETA.diff(axis=1)), "need a Variable with a shape"),
        (lambda: Term(L1(), Pairs([("a", "b")])(THETA)), "with labels="),
        (lambda: Term(L1(), Pairs([("a", "z")], labels="abc")(THETA)), "'z', which is not among"),
        (lambda: Term(GroupLasso() + L1(), THETA, [1, 2, 3]), "couples all times"),
    ],
)
def test_shapes_that_do_not_fit_are_named(term, message):
    with pytest.raises(ValueError, match=message):
        SOLVER.solve(Problem(fit=FIT, extra=term()))


def test_data_of_subjects_need_variables_of_their_shape():
    with pytest.raises(ValueError, match="give each Variable their shape"):
        SOLVER.solve(Problem(fit=Term(GaussianLoss(S[None]), THETA)))


def test_a_norm_s_dual_scale_comes_from_its_prox():
    class Nuclear(Penalty):
        is_norm = True

        def forward(self, x):
            return torch.linalg.eigvalsh(x).abs().sum(-1)

        def prox(self, v, step):
            values, vectors = torch.linalg.eigh(v)
            return vectors * L1().prox(values[:, None], step) @ vectors.mT

    y = torch.tensor(S) - 2
    assert Nuclear().dual_scale(y) == pytest.approx(1 / np.abs(np.linalg.eigvalsh(y)).max())
    assert L1().dual_scale(y) == pytest.approx(1 / y.abs().max())
    assert OffDiagonalL1().dual_scale(y) == 0 and L1().dual_scale(y / 100) == 1
