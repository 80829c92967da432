"""Covariates in scikit-learn's own searches."""

import numpy as np
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from ltgl_torch import MonteCarloCV, RegimeLTGL, TimeGraphicalLasso

RNG = np.random.default_rng(0)
Z, Y = RNG.normal(size=(120, 1)), np.repeat([0, 1], 60)
X = RNG.normal(size=(120, 3)) + 2 * Z
MODEL, CV = TimeGraphicalLasso(0.1, 0.1), MonteCarloCV(2, random_state=0)


def test_without_routing_the_search_is_refused():
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        GridSearchCV(MODEL, {"alpha": [0.1, 1]}, cv=CV).fit(X, Y, covariates=Z)
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        cross_val_score(RegimeLTGL(1), X, cv=KFold(2), params={"covariates": Z})


def test_with_routing_each_split_is_scored_with_its_covariates():
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(MODEL, {"alpha": [0.1]}, cv=CV).fit(X, Y, covariates=Z)
    scores = [
        sklearn.clone(MODEL).fit(X[a], Y[a], covariates=Z[a]).score(X[b], Y[b], covariates=Z[b])
        for a, b in CV.split(X, Y)
    ]
    assert search.best_score_ == pytest.approx(np.mean(scores))


def test_a_scorer_that_needs_no_covariates_needs_no_routing():
    search = GridSearchCV(MODEL, {"alpha": [1e-4, 9]}, scoring=lambda m, *_: -len(m.edges()), cv=CV)
    assert search.fit(X, Y, covariates=Z).best_params_ == {"alpha": 9}
