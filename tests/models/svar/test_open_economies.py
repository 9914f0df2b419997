"""Groshenny and Javed (2025) on the six reconstructed data sets."""

import jax
import numpy as np
import pytest

import macrosvar as ms

US = ["us_gdp", "us_inflation", "us_baa_spread", "us_shadow_rate"]
SCHEME = ms.SignRestrictions(
    ms.Shock(
        "us_policy",
        ms.Equation("us_shadow_rate", {"us_gdp": "+", "us_inflation": "+", "us_baa_spread": "-"}),
        ms.Response("us_shadow_rate", "+"),
        block="foreign",
    ),
    ms.Shock(
        "home_policy",
        ms.Equation("rate", {"gdp": "+", "inflation": "+", "rer": "+"}),
        ms.Response("rate", "+"),
        block="domestic",
    ),
)
PRICES = {"real_exchange_rate": "rer", "inflation": "inflation", "foreign_inflation": "us_inflation"}
RATES = {"rate": "rate", "foreign_rate": "us_shadow_rate"}

# Lower, median and upper of ψ_y, ψ_π and ψ_cs (Table 2), and of Canada's ψ_y, ψ_π and ψ_e (Table 1).
TABLE_2 = {
    "AU": [(0.11, 0.41, 0.87), (0.10, 0.38, 1.00), (-1.36, -0.57, -0.19)],
    "CA": [(0.14, 0.40, 0.90), (0.11, 0.39, 1.00), (-1.38, -0.59, -0.17)],
    "NZ": [(0.12, 0.41, 0.99), (0.12, 0.40, 0.99), (-1.42, -0.57, -0.15)],
    "NO": [(0.13, 0.43, 0.91), (0.10, 0.38, 0.97), (-1.33, -0.55, -0.14)],
    "SE": [(0.12, 0.42, 0.98), (0.10, 0.39, 1.09), (-1.34, -0.54, -0.16)],
    "GB": [(0.13, 0.43, 0.93), (0.11, 0.39, 1.00), (-1.33, -0.56, -0.15)],
}
CANADA = [(0.24, 0.99, 3.10), (0.37, 1.32, 3.63), (0.05, 0.16, 0.49)]


def identified(shared, country, quarterly=False, prior=None):
    data = ms.read_table(shared / "data" / "soe" / f"{country}.csv")
    if quarterly:
        data[["inflation", "us_inflation"]] /= 4
    fit = ms.SVAR(data, lags=2, foreign_block=US, prior=prior).sample(1000, 500, 4, seed=0, progress=False)
    return fit.identify(SCHEME, draws=5000, seed=0)


@pytest.fixture(scope="module")
def canada(shared):
    return identified(shared, "CA")


def assert_printed(estimate, printed, within):
    """Each printed quantile stands within `within` of its own rank in our posterior."""
    ranks = (estimate.draws.to_numpy()[:, :, None] < np.array(printed)).mean(axis=0)
    assert np.abs(ranks - [0.16, 0.5, 0.84]).max() < within, ranks


@pytest.mark.parametrize("country", TABLE_2)
def test_the_policy_rules_are_the_papers(shared, country):
    # The US posterior is the same in all six rows of Table 2, so their spread is the paper's Monte Carlo error:
    # about 0.015 in rank, as from 1,000 draws. With ours (0.008) and rounding to two decimals (0.004), 54
    # comparisons at the 0.1% level allow 4.3 × 0.018.
    shocks = identified(shared, country, quarterly=True, prior=ms.Minnesota(covariance_scale="identity"))
    assert_printed(shocks.equation("us_policy").sel(regressor=US[:3]), TABLE_2[country], 0.077)
    if country == "CA":
        assert_printed(shocks.equation("home_policy").sel(regressor=["gdp", "inflation", "rer"]), CANADA, 0.077)


def test_domestic_shocks_never_reach_the_foreign_block(canada):
    assert (canada.irf(60).sel(shock="home_policy", response=US).draws == 0).all()
    assert (canada.fevd(20).sel(shock="home_policy", response=US).draws == 0).all()
    assert (canada.equation("us_policy").sel(regressor=["gdp", "rer"]).draws == 0).all()


def test_the_exchange_rate_moves_as_in_the_paper(canada):
    impact = canada.irf(0).sel(response="rer", horizon=0).summary()
    assert impact.loc["home_policy", "upper"] < 0 < impact.loc["us_policy", "median"]
    assert canada.irf(20).sel(response="rer", shock="home_policy").peak("-").summary()["median"].item() <= 2


def test_excess_returns_follow_footnote_32(canada):
    path = {name: canada.irf(9).sel(response=name).draws.to_numpy() for name in [*PRICES.values(), *RATES.values()]}
    prices = (path["inflation"] - path["us_inflation"])[:, 1:]
    in_dollars = (path["us_shadow_rate"] - path["rate"])[:, :-1] + 4 * np.diff(path["rer"], axis=1) + prices
    ours = canada.excess_returns(8, **RATES, **PRICES, inflation_units="annualized", currency="foreign")
    np.testing.assert_allclose(ours.draws, in_dollars, atol=1e-10)
    as_quarterly = canada.excess_returns(8, **RATES, **PRICES, inflation_units="per_period")
    np.testing.assert_allclose(as_quarterly.draws, -in_dollars - 3 * prices, atol=1e-10)
    nominal = canada.nominal_exchange_rate(9, **PRICES, inflation_units="annualized")
    expected = path["rer"] + np.cumsum(path["inflation"] - path["us_inflation"], axis=1) / 4
    np.testing.assert_allclose(nominal.draws, expected, atol=1e-10)
    with pytest.raises(ms.SpecificationError, match="inflation_units"):
        canada.nominal_exchange_rate(**PRICES, inflation_units="quarterly")


def test_a_second_country_compiles_nothing(shared, canada, caplog, monkeypatch):
    monkeypatch.setenv("MACROSVAR_COMPILED_GB", "0")
    canada.irf(20), canada.equation("us_policy")
    jax.config.update("jax_log_compiles", True)  # for the worker threads too
    try:
        norway = identified(shared, "NO")
        norway.irf(20), norway.equation("us_policy")
        assert "Compiling" not in caplog.text
        norway.irf(70)
        assert "Compiling" in caplog.text
    finally:
        jax.config.update("jax_log_compiles", False)
