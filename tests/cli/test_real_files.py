import numpy as np
import pandas as pd
import pytest


def test_ecoli_deviations_are_those_of_the_optimum(ltgl, real_data):
    settings = "--psi laplacian --phi l2 --alpha 0.3 --tau 0.5 --beta 0.5 --eta 0.5"
    file = real_data / "ecoli" / "ecoli_paper7_cold_heat.csv"
    ltgl(f"fit --time 'time point' --transform log {settings} --out out", file)
    optimum = {
        "latent": [0.00, 1.68, 0.00, 0.00, 0.00, 0.00, 0.70, 0.00],
        "sparse": [0.34, 0.50, 0.43, 0.55, 0.55, 0.54, 0.56, 0.36],
        "observed": [0.34, 1.90, 0.43, 0.55, 0.55, 0.54, 1.03, 0.36],
    }
    found = pd.read_csv("out/deviation.csv")
    for column, values in optimum.items():
        # The reference has two decimals.
        np.testing.assert_allclose(found[column], values, rtol=0, atol=0.005, err_msg=column)


@pytest.mark.parametrize(
    ("name", "flags", "shape"),
    [
        ("as-saved/F-F_Research_Data_Factors_daily.CSV", "--window year", (25_399, 4)),
        (
            "as-saved/yahoofinance-AAPL-20040819-20180120.csv",
            "--window year --transform log-return",
            (3378, 6),
        ),
        (
            "as-saved/yfinance_multiheader_stock_prices.csv",
            "--window quarter --transform log-return",
            (716, 15),
        ),
    ],
)
def test_files_run_as_they_were_saved(ltgl, results, real_data, name, flags, shape):
    ltgl(f"fit {flags} --standardize --out out", real_data / name)
    summary = results().summary
    assert (summary["n_samples"], len(summary["variables"])) == shape
    assert summary["converged"]


def test_the_journals_workbook_runs(ltgl, results, real_data):
    file = real_data / "ecoli" / "inline-supplementary-material-2.xls"
    ltgl("fit --time 'time point' --on-missing drop-variables --standardize --out out", file)
    summary = results().summary
    assert summary["n_samples"] == 545 and summary["converged"]
    assert "Isoleucine" in summary["variables"]
