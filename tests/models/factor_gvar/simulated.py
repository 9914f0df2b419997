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


def fat_tailed(seed, dates=190, horizons=(0, 1, 4, 12)):
    """A persistent panel, its weights, its aggregates, and the true responses to the two recursive surprises.

    Every shock is Student t with 4 degrees of freedom. A third of the months have no meeting, and ``target`` stays
    unchanged for four years. The responses are by horizon, series (``rate``, then the panel's) and surprise.
    """
    rng, count = np.random.default_rng(seed), 4
    shares, index = (1 - np.eye(count)) / (count - 1), pd.period_range("2000-01", periods=dates, freq="M")

    def student(*shape):
        return rng.standard_t(4, shape) / np.sqrt(2)

    banks = np.array([[1, 0.5], [-1, 0.6]])  # the rate and stock surprises, from policy and information
    shocks = student(dates, 2) * (np.arange(dates) % 3 > 0)[:, None] * np.sqrt(1.5)
    effects = np.vstack([[0.5, 0.3], np.tile([[-0.1, 0.1], [-0.5, 0.4]], (count, 1))]) + rng.normal(0, 0.08, (9, 2))
    common = np.vstack([[0.2, 0.2], np.tile([[0.6, 0], [0.2, 0.8]], (count, 1))]) * rng.uniform(0.7, 1.3, (9, 1))
    errors = shocks @ effects.T + student(dates, 2) @ common.T + 0.6 * student(dates, 9)
    first, second = np.diag(np.r_[0.95, np.tile([0.9, 0.97], count) + rng.normal(0, 0.01, 8)]), np.zeros((9, 9))
    first[1::2, 0] = -0.05  # a higher rate lowers output, which also follows the change in share prices abroad
    first[1::2, 2::2], second[1::2, 2::2] = 0.15 * shares, -0.15 * shares
    values, paths = errors.copy(), [0 * effects, effects @ np.linalg.solve(banks, np.linalg.cholesky(banks @ banks.T))]
    for t in range(2, dates):
        values[t] += first @ values[t - 1] + second @ values[t - 2]
        paths.append(first @ paths[-1] + second @ paths[-2])
    target = (student(dates) * (np.arange(dates) // 46 != 2)).cumsum()
    names = ["rate_hf", "stock_hf", "rate", "target"]
    aggregates = pd.DataFrame(np.column_stack([shocks @ banks.T, values[:, 0], target]), index, names)
    panel = ms.Panel(
        pd.DataFrame(values[:, 1:], index, pd.MultiIndex.from_product([list("ABCD"), ["y", "eq"]])), simulated=True
    )
    return panel, pd.DataFrame(shares, list("ABCD"), list("ABCD")), aggregates, np.array(paths[1:])[list(horizons)]
