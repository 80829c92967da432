"""The objective written out in CVXPY, which shares no code with the library."""

import warnings

import cvxpy as cp
import numpy as np

NAMES = ["l1", "l2", "laplacian", "linf", "node"]


def covariances(length=3, size=4, samples=12, seed=0):
    """Covariances of noise plus one strong factor, so that L is not zero."""
    rng = np.random.default_rng(seed)
    loadings = 1 + 0.4 * rng.normal(size=(length, 1, size))
    X = rng.normal(size=(length, samples, size)) + rng.normal(size=(length, samples, 1)) * loadings
    return X.swapaxes(1, 2) @ X / samples


def off_diagonal(x):
    return cp.multiply(1 - np.eye(x.shape[0]), x)


def penalty(name, x):
    if name.endswith("_offdiag"):
        return penalty(name.removesuffix("_offdiag"), off_diagonal(x))
    if name == "node":
        free = cp.Variable(x.shape)
        return cp.sum(cp.norm(x / 2 + free - free.T, 2, axis=0))
    return {
        "l1": lambda: cp.sum(cp.abs(x)),
        "l2": lambda: cp.sum(cp.norm(x, 2, axis=0)),
        "laplacian": lambda: cp.sum_squares(x),
        "linf": lambda: cp.sum(cp.max(cp.abs(x), axis=0)),
    }[name]()


def minimize(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


def chain(name, weight, series):
    weights = np.broadcast_to(weight, len(series) - 1)
    return sum(w * penalty(name, series[t + 1] - series[t]) for t, w in enumerate(weights) if w)


def solve(S, alpha, tau, beta=0, eta=0, psi="l1", phi="l1", weights=1, extra=None, subject_to=None):
    """Return the optimal objective, Θ and L. ``tau=None`` leaves L out."""
    length, size = S.shape[:2]
    theta = [cp.Variable((size, size), symmetric=True) for _ in S]
    latent = [cp.Constant(0 * s) if tau is None else cp.Variable(s.shape, PSD=True) for s in S]
    alpha = np.asarray(alpha, dtype=float)
    alpha = np.broadcast_to(alpha[:, None, None] if alpha.ndim == 1 else alpha, S.shape)
    weights, tau = (
        np.broadcast_to(weights, length),
        np.broadcast_to(0 if tau is None else tau, length),
    )
    objective = chain(psi, beta, theta) + chain(phi, eta, latent)
    constraints = list(subject_to(theta, latent)) if subject_to else []
    for t in range(length):
        observed, forbidden = theta[t] - latent[t], np.isinf(alpha[t])
        objective += weights[t] * (cp.trace(S[t] @ observed) - cp.log_det(observed))
        objective += penalty("l1_offdiag", cp.multiply(np.where(forbidden, 0, alpha[t]), theta[t]))
        objective += tau[t] * cp.trace(latent[t])
        constraints += [theta[t][forbidden] == 0] if forbidden.any() else []
    value = minimize(objective + (extra(theta, latent) if extra else 0), constraints)
    return value, np.array([x.value for x in theta]), np.array([x.value for x in latent])


def assert_optimal(model, optimum):
    """Check a tightly solved model's objective, entries and certificate."""
    value, theta, latent = optimum
    assert model.converged_
    np.testing.assert_allclose(model.objective_, value, rtol=1e-6)
    np.testing.assert_allclose(model.precision_, theta, atol=1e-3)
    np.testing.assert_allclose(model.latent_, latent, atol=1e-3)
    # The slack is the interior-point solver's own accuracy.
    assert model.objective_ - model.duality_gap_ <= value + 1e-7 * abs(value)
    assert model.duality_gap_ < 1e-4 * abs(value)
