"""Simulated countries with two central banks' surprises."""

import numpy as np
import pandas as pd

import macrosvar as ms

BANKS = {"west": ["w_rate", "w_stock"], "east": ["e_rate", "e_stock"]}
VARIABLES = [("A", "y"), ("A", "eq"), ("B", "eq"), ("B", "y"), ("C", "eq")]
WEIGHTS = pd.DataFrame([[0, 0.7, 0.3], [0.6, 0, 0.4], [0.5, 0.5, 0]], list("ABC"), list("ABC"))


def economy(dates=120, seed=0):
    """A panel and its aggregates. The west's policy shock lowers share prices and its information shock raises them."""
    rng = np.random.default_rng(seed)
    policy, information, east = rng.normal(size=(3, dates, 1))
    errors = 0.4 * rng.normal(size=(dates, 10))
    errors += policy * [1, -1, 0, 0, 0.5, 0, -1, -1, 0, -1] + information * [1, 1, 0, 0, 0.5, 0, 1, 1, 0, 1]
    errors += east * [0, 0, 1, -1, 0, 0.5, 0, 0, 0.5, 0]
    values = errors.copy()
    for t in range(1, dates):
        values[t, 4:] += 0.6 * values[t - 1, 4:]
    values = values * [0.05, 1, 0.05, 1, 0.2, 1, 5, 5, 1, 5] + [0, 0, 0, 0, 3, 100, 400, 400, 100, 400]
    index = pd.period_range("2000-01", periods=dates, freq="M")
    aggregates = pd.DataFrame(values[:, :5], index, [*BANKS["west"], *BANKS["east"], "rate"])
    aggregates.iloc[[0, 5], 1] = aggregates.iloc[6, 2] = np.nan
    countries = pd.DataFrame(values[:, 5:], index, pd.MultiIndex.from_tuples(VARIABLES))
    return ms.Panel(countries, simulated=True), aggregates


def policy_and_information(bank, rate_surprise, stock_surprise, rate=None, stocks=None):
    """One bank's columns of Pfarrhofer and Stelzer's Table 1."""
    return [
        ms.Shock(
            f"{bank} {name}",
            *(ms.Response(variable, "+") for variable in (rate_surprise, rate) if variable),
            *(ms.Response(variable, sign) for variable in (stock_surprise, stocks) if variable),
            block=[rate_surprise, stock_surprise],
        )
        for name, sign in (("policy", "-"), ("information", "+"))
    ]
