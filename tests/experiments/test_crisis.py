import numpy as np
import pandas as pd
import pytest

from experiments import crisis

TICKERS = ["AAPL", "AMZN", "FDX", "GOOG", "IBM", "INTC", "MSFT", "NVDA", "YHOO"]


def run(tmp_path, *arguments):
    crisis.main(["--quick", "--out", str(tmp_path), *map(str, arguments)])
    assert (tmp_path / "deviation.png").read_bytes().startswith(b"\x89PNG")
    deviation = pd.read_csv(tmp_path / "deviation.csv", index_col=["data", "time_to"])
    return deviation, pd.read_csv(tmp_path / "peaks.csv", index_col=["data", "change in"])


def test_skfolios_covariance_jumps_in_october_2008(tmp_path):
    pytest.importorskip("skfolio")
    deviation, peaks = run(tmp_path)
    assert len(deviation) == 11
    assert deviation["covariance"].idxmax() == ("skfolio, returns", "2008-10-01")
    assert peaks.loc[("skfolio, returns", "(Θ − L)⁻¹")].iloc[-1] == "1 of 1"


def test_a_planted_rise_in_volatility_is_found_in_files(tmp_path, capsys):
    rng = np.random.default_rng(0)
    days = pd.bdate_range("2007-12-31", "2008-06-30", name="Date")
    volatility = np.where(days < "2008-04-01", 0.005, 0.03)[:, None]
    levels = np.cumsum(volatility * rng.standard_normal((len(days), 10)), axis=0)
    prices = pd.DataFrame(50 * np.exp(levels), days, [*TICKERS, "OIL"])
    prices.to_csv(tmp_path / "close.csv")
    four = prices.loc[days[1:127].repeat(4)]
    (four * rng.uniform(0.99, 1.01, four.shape)).to_csv(tmp_path / "ohlc.csv")
    sectors = dict.fromkeys([*TICKERS[:4], "GONE"], "Information Technology") | {"OIL": "Energy"}
    pd.Series(sectors, name="sector").to_csv(tmp_path / "sectors.csv", index_label="ticker")

    files = {"--ohlc": "ohlc", "--close": "close", "--market": "close", "--sectors": "sectors"}
    deviation, peaks = run(tmp_path, *(f"{k}={tmp_path / v}.csv" for k, v in files.items()))
    printed = capsys.readouterr().out
    assert "504 rows of 9 variables at 6 times" in printed and "of 4 variables" in printed
    assert len(peaks) == 4 * len(crisis.MEASURES)
    for name in ("paper's tickers, returns", "sector, returns", "sector, set weights"):
        assert deviation.loc[name, "observed"].idxmax() == "2008-04-01"
        assert peaks.loc[(name, "Θ − L")].iloc[-1] == "0 of 1"


def test_a_flat_series_has_no_peak():
    sizes = pd.Series([0.0, 0.0], pd.to_datetime(["2008-09-03", "2008-10-02"]))
    periods = [["2008-09", "2008-09"]]
    assert not crisis.peaks_in_periods(sizes, periods)
    assert crisis.peaks_in_periods(sizes + np.array([2, 1]), periods)
    assert not crisis.peaks_in_periods(sizes + np.array([1, 2]), periods)


@pytest.mark.parametrize(("flag", "message"), [("--market", "together"), ("--close", "absent.csv")])
def test_bad_files_are_refused(tmp_path, capsys, flag, message):
    with pytest.raises(SystemExit, match="2"):
        run(tmp_path, flag, tmp_path / "absent.csv")
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_the_technology_sector_has_63_tickers(real_data):
    market = real_data / "stocks/sp500_close_2006_2009_complete.csv"
    sectors = real_data / "stocks/sectors.csv"
    assert len(crisis.sector_tickers(market, sectors, "Information Technology")) == 63
