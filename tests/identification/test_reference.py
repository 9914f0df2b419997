"""Sign and zero restrictions against the reference posteriors of bsvarSIGNs and a separate sampler."""

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from tests.helpers import assert_within_error, batch_error

OPTIMISM = ms.Shock("optimism", ms.Response("productivity", 0), ms.Response("stock_prices", "+"))
FALLING = [ms.Response(name, "-", range(6)) for name in ("gdpdef", "cprindex", "bognonbr")]
MONETARY = ms.Shock("monetary", ms.Response("fedfunds", "+", range(6)), *FALLING)
VOLCKER = ms.Shock("monetary", *MONETARY.restrictions, ms.Narrative("1979-10", "+"))


@pytest.mark.parametrize(
    ("shock", "lags", "files", "theirs"),
    [
        (OPTIMISM, 4, "optimism_{}_independent.csv", 0.79 * 40_000),
        (MONETARY, 12, "monetary_signs_only_{}.csv", 4000),
        (VOLCKER, 12, "monetary_narrative_1979_10_{}.csv", 4000),
    ],
)
def test_responses_and_variance_shares(shared, shock, lags, files, theirs):
    folder = shared / "reference" / "bsvarSIGNs"
    prior = ms.ConjugateMinnesota(scales=pd.read_csv(folder / f"{shock.name}_prior_psi.csv", index_col=0)["psi"])
    fit = ms.SVAR(ms.read_table(folder / f"{shock.name}_data.csv"), lags, prior=prior).sample(5000, progress=False)
    shocks = fit.identify(ms.SignRestrictions(shock, standardize=False))
    for output, unit in (("irf", 1), ("fevd", 100)):
        reference = pd.read_csv(folder / files.format(output)).query("q16 != q84")
        draws = unit * getattr(shocks, output)(horizons=[0, 4, 8, 20, 40]).sel(shock=shock.name).draws
        chosen = np.stack([draws.sel(response=row.variable, horizon=row.horizon) for row in reference.itertuples()], 1)
        # Each reference quantile must have its own rank among our draws. Theirs are `theirs` independent draws.
        ranks = np.array([0.16, 0.5, 0.84])
        below = chosen[:, :, None] < reference[["q16", "median", "q84"]].to_numpy()
        error = np.sqrt(batch_error(below, np.mean, 100) ** 2 + ranks * (1 - ranks) / theirs)
        assert_within_error(below.mean(axis=0), ranks, error, dof=99)
