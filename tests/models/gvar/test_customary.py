"""The customary choice of foreign variables."""

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms


def averages(series, kind=ms.GVAR):
    rng, dates, names = np.random.default_rng(0), pd.period_range("2000Q1", periods=40, freq="Q"), list(series)
    frames = {name: pd.DataFrame(rng.normal(size=(40, len(own))), dates, own) for name, own in series.items()}
    weights = pd.DataFrame((1 - np.eye(3)) / 2, names, names)
    table = kind(ms.Panel(frames, simulated=True), weights, 1, foreign="customary").specification()
    return {
        name: {one[:-5] for one in row.split(", ") if one.endswith("*(-1)")}
        for name, row in table["regressors"].items()
    }


@pytest.mark.parametrize(("kind", "reference"), [(ms.GVAR, "US"), (ms.GVAR, "DE"), (ms.TVPGVAR, "US")])
def test_only_the_reference_country_has_foreign_exchange_rates_and_no_foreign_finance(kind, reference):
    found = averages({reference: ["y", "Dp", "r"], "GB": ["y", "Dp", "r", "eq", "ep"], "BR": ["y", "Dp", "ep"]}, kind)
    assert found == {reference: {"y", "Dp", "ep"}, "GB": {"y", "Dp", "r"}, "BR": {"y", "Dp", "r", "eq"}}


def test_unknown_series_are_named():
    with pytest.warns(ms.MacroSVARWarning, match="does not know 'credit'"):
        assert averages({name: ["y", "credit"] for name in ("US", "GB", "BR")})["US"] == {"y"}
    with pytest.raises(ms.SpecificationError, match="needs an exchange rate"):
        averages({name: ["a", "b"] for name in ("US", "GB", "BR")})
