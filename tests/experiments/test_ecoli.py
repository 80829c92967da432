import tomllib

import numpy as np
import pandas as pd
import pytest

from experiments import ecoli
from experiments._config import CONFIGS
from ltgl_torch import LatentTimeGraphicalLasso

CONFIG = tomllib.loads((CONFIGS / "ecoli.toml").read_text(encoding="utf-8"))
AUTHORS = CONFIG["authors"]


@pytest.fixture(scope="module")
def workbook(tmp_path_factory):
    """The supplement's layout, with cold and heat pulling all metabolites apart from time 3."""
    rng = np.random.default_rng(0)
    names = [*AUTHORS["metabolites"], "extra", "patchy"]
    design = pd.MultiIndex.from_product(
        [["cold stress", "heat stress", "control"], [1, 2, 3, 4, 5, 10], list("abc"), [1, 2, 3]],
        names=["stress", "time point", "TECHNICAL replica", "BIOLOGICAL replica"],
    ).to_frame(index=False)
    shift = np.where(design["stress"] == "cold stress", 1.5, -1.5) * (design["time point"] > 2)
    logs = 7 + shift.to_numpy()[:, None] + 0.4 * rng.standard_normal((len(design), len(names)))
    table = design.join(pd.DataFrame(np.exp(logs), columns=names))
    table.loc[0, "patchy"] = np.nan
    path = tmp_path_factory.mktemp("ecoli") / "supplement.xlsx"
    with pd.ExcelWriter(path) as writer:
        table.to_excel(writer, index=False, startrow=1)
        writer.sheets["Sheet1"].cell(1, 1, "sample details")
        writer.sheets["Sheet1"].cell(1, 5, "names of the metabolites")
    return path


def test_a_gap_between_the_stresses_is_found_and_explained(workbook, tmp_path):
    ecoli.main([str(workbook), "--quick", "--out", str(tmp_path)])
    fits = pd.read_csv(tmp_path / "fits.csv", index_col="fit")
    assert fits["metabolites"].tolist() == [7, 7, 8, 8]
    assert fits.loc["authors'", "latent peak"] == "2→3"
    assert fits.loc["authors', each stress centred", "latent peak"] == "none"

    shares = pd.read_csv(tmp_path / "variance.csv", index_col=0).iloc[0]
    assert shares.index.tolist() == list("12345")
    assert shares[:2].max() < 0.2 and shares[2:].min() > 0.8
    subsets = pd.read_csv(tmp_path / "random_subsets.csv", index_col=0)
    assert subsets.loc["latent", "2→3"] == subsets.loc["latent"].sum() == 3
    for name in ("deviation.png", "networks.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


def test_named_edges_are_the_models_partial_correlations(workbook):
    samples = ecoli.read_metabolites(workbook, CONFIG, columns=AUTHORS["named"])
    model = LatentTimeGraphicalLasso(alpha=0.01, tau=100).fit(samples.X, samples.y)
    table = ecoli.named_edges(model, AUTHORS["named"]).set_index(["in", "pair"])
    expected = model.to_networkx(4).edges["Isoleucine", "Threonine"]["partial_correlation"]
    assert table.loc[("Θ", "Isoleucine – Threonine"), 4] == pytest.approx(expected)


def test_a_cultures_rows_share_a_group(workbook):
    samples = ecoli.read_metabolites(
        workbook, CONFIG, on_missing="drop-variables", groups=ecoli.CULTURE
    )
    assert pd.crosstab(samples.groups, samples.y.to_numpy()).to_numpy().tolist() == [[3] * 5] * 6


def test_another_file_is_refused(tmp_path, capsys):
    (tmp_path / "other.csv").write_text("day,a,b\n1,2,3\n1,4,5\n")
    with pytest.raises(SystemExit, match="2"):
        ecoli.main([str(tmp_path / "other.csv"), "--out", str(tmp_path)])
    assert "other.csv" in capsys.readouterr().err


def test_the_supplement_gives_the_known_optimum(real_data):
    path = real_data / "ecoli/inline-supplementary-material-2.xls"
    samples = ecoli.read_metabolites(path, CONFIG, columns=AUTHORS["metabolites"])
    model = LatentTimeGraphicalLasso(
        psi=CONFIG["psi"], phi=CONFIG["phi"], tol=AUTHORS["tol"], **AUTHORS["weights"]
    )
    sizes = ecoli.step_sizes(model.fit(samples.X, samples.y))
    np.testing.assert_allclose(sizes["latent"], [0, 1.68, 0, 0, 0, 0, 0.70, 0], atol=0.006)
    assert ecoli.peak(sizes["observed"]) == "2→3"
