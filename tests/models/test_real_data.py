import pytest

from experiments._cases import real_cases
from experiments._timing import reference


@pytest.mark.parametrize("name", ["63 stocks, raw", "T-cell, raw"])
def test_the_default_tolerance_is_accurate_on_unscaled_data(real_data, name, device):
    case = next(case for case in real_cases(real_data) if case.name == name)
    model = case.model.set_params(device=device).fit(case.X)
    assert model.converged_ and model.n_iter_ <= 300
    assert reference(model, case.X).error(model.precision_, model.latent_) < 1e-3
