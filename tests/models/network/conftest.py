import pandas as pd
import pytest

import macrosvar as ms
from tests.models.network.simulated import simulate


@pytest.fixture(scope="session")
def case():
    """Three yearly networks, of which the last has no weight."""
    return simulate(gamma=(0.6, 0.4, 0.0))


@pytest.fixture(scope="session")
def fit(case):
    return ms.NetworkSAR(case.y, case.x, case.networks).sample(progress=False)


@pytest.fixture(scope="session")
def average(case):
    return ms.average_networks(case.y, case.x, case.networks, progress=False)


@pytest.fixture(scope="session")
def dynamic_case():
    return simulate(rho=0.3, phi=0.3, theta=0.2, seed=1)


@pytest.fixture(scope="session")
def dynamic_fit(dynamic_case):
    y, x, networks, _ = dynamic_case
    model = ms.NetworkSAR(y, x, networks, fixed_effects=True, time_lag=True, space_time_lag=True)
    return model.sample(progress=False)


@pytest.fixture(scope="session")
def columbus(shared):
    folder = shared / "reference/spatialreg"
    table, links = pd.read_csv(folder / "columbus.csv", index_col="id"), pd.read_csv(folder / "neighbours.csv")
    return table["CRIME"], table[["INC", "HOVAL"]], pd.crosstab(links["from"], links["to"], normalize="index")
