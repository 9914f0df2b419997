"""The same scheme in a one-country SVAR, in the manner of Jarociński and Karadi (2020)."""

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from tests.models.factor_gvar.simulated import policy_and_information


@pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")
def test_us_policy_and_information_shocks_have_opposite_effects(shared):
    data = pd.read_csv(shared / "data/surprises/jk2020_us.csv", index_col="date").loc["1990-02":].fillna(0)
    surprises = ["ff4_hf", "sp500_hf"]
    fit = ms.SVAR(data, 12, foreign_block=surprises).sample(300, 100, chains=1, progress=False)
    scheme = ms.SignRestrictions(*policy_and_information("Fed", *surprises), on_failure="retry")
    median = fit.identify(scheme).irf(12).draws.median("draw")
    policy, information = (median.sel(shock=f"Fed {name}") for name in ("policy", "information"))
    for response, horizon, signs in (
        ("gs1", 0, (1, 1)),
        ("logsp500", 0, (-1, 1)),
        ("ebpnew", 3, (1, -1)),
        ("us_rgdp", 12, (-1, 1)),
    ):
        found = [float(shock.sel(response=response, horizon=horizon)) for shock in (policy, information)]
        assert tuple(np.sign(found)) == signs, (response, found)
