import numpy as np
import pandas as pd
import pytest

from ltgl_torch.data import make_change_point


@pytest.fixture(scope="session")
def truth():
    return make_change_point(6, 4, 60, random_state=0)


@pytest.fixture
def X(truth):
    """Samples of shape (4, 60, 6)."""
    return truth.X.copy()


@pytest.fixture
def frame(X):
    """The same samples as named columns, with a label per row."""
    return pd.DataFrame(X.reshape(-1, 6), columns=list("abcdef")), np.repeat([10, 20, 30, 40], 60)
