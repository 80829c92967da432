import numpy as np
import pandas as pd
import pytest

from ltgl_torch.data import read_samples


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(contents, **options):
        path = tmp_path / "table"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read_samples(path, **options)

    return read


@pytest.fixture
def prices():
    """Two months of daily values, with an accent, negative numbers and thousands."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "Date": pd.bdate_range("2021-01-04", "2021-02-26"),
            "Crème": rng.normal(1500, 90, 40).round(2),
            "Oil price": rng.normal(0, 3, 40).round(2),
            "Volume": rng.integers(900, 2_000_000, 40),
        }
    )


@pytest.fixture
def assert_prices(prices):
    """Check samples read with monthly windows against the frame that was written."""

    def check(samples):
        pd.testing.assert_frame_equal(samples.X, prices.iloc[:, 1:].astype(float), check_exact=True)
        assert samples.y.dtype.kind == "M"
        assert samples.y.tolist() == [day.replace(day=1) for day in prices["Date"]]

    return check
