import numpy as np
import pandas as pd
import pytest

import macrosvar as ms

SERIES = {"US": ["y", "p", "r"], "DE": ["y", "p"], "JP": ["r", "y", "p"], "BR": ["y"]}


@pytest.fixture(scope="package")
def ragged():
    """A simulated panel whose countries have different series, with three global ones."""
    rng = np.random.default_rng(0)
    dates = pd.period_range("2000Q1", periods=40, freq="Q")
    frames = {name: pd.DataFrame(rng.normal(size=(40, len(own))), dates, own) for name, own in SERIES.items()}
    common = pd.DataFrame(rng.normal(size=(40, 3)), dates, ["oil", "metal", "bank"])
    return ms.Panel(frames, common, simulated=True)


@pytest.fixture(scope="package")
def yearly():
    """Weights that change every year, with fixed ones for the rates."""
    rng = np.random.default_rng(1)

    def shares():
        flows = rng.uniform(0.1, 1, (4, 4)) * (1 - np.eye(4))
        return pd.DataFrame(flows / flows.sum(axis=1, keepdims=True), list(SERIES), list(SERIES))

    return ms.Weights({year: shares() for year in range(2000, 2010)}).with_series({"r": shares()})
