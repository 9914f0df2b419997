import pytest

import macrosvar as ms
from tests.models.panel_svar.systems import small_model


@pytest.fixture(scope="package")
def simulated():
    """A model of simulated data, with the truth."""
    return small_model()


@pytest.fixture(scope="package")
def fit(simulated):
    return simulated[0].sample(1500, progress=False)


@pytest.fixture(scope="package")
def economies(shared):
    folder = shared / "data" / "panel_svar"
    series = ["output_gap", "inflation", "rate", "reer_growth", "log_gdp"]
    return ms.read_panel(folder / "panel.csv", series=series), ms.read_weights(folder / "weights.csv")
