"""Simulated data with known parameters, for trying a model or checking that it recovers the truth.

The same seed gives the same data. Frames carry ``attrs["simulated"]``, panels say so when printed, plotted
or exported, and default labels begin with "sim".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from macrosvar.data.calendars import frequency_code
from macrosvar.data.labels import in_order
from macrosvar.data.limits import check_cells
from macrosvar.data.panel import Panel
from macrosvar.data.weights import Weights
from macrosvar.errors import SpecificationError, check_choice, check_count, check_number, listing

__all__ = ["Simulation", "global_var", "network", "var"]

_BURN_IN = 200


@dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated data and what generated them.

    Attributes
    ----------
    data
        A DataFrame or a `Panel`.
    truth
        The parameters and shocks, under the names in the simulator's equation.
    weights
        The weights of a global VAR, or the networks by name.
    regressors
        The regressors of a network model.
    """

    data: Any
    truth: Mapping[str, Any]
    weights: Any = None
    regressors: pd.DataFrame | None = None

    def __repr__(self) -> str:
        return f"Simulated data: {len(self.data)} dates, with known {listing(self.truth)}"


def var(
    series: int | Sequence[str] = 3,
    dates: int = 200,
    lags: int = 2,
    *,
    foreign: int = 0,
    root: float = 0.8,
    frequency: str = "Q",
    seed: int = 0,
) -> Simulation:
    """A stable structural VAR, ``y[t] = constant + Σ_l lags[l] y[t-1-l] + impact shocks[t]``.

    Rows are equations, ``impact`` is lower triangular with a positive diagonal, and the shocks are standard
    normal.

    Parameters
    ----------
    series
        How many series, or their names.
    dates, lags
        The length of the sample and the lag order.
    foreign
        How many of the first series form a block that the rest never affect.
    root
        The largest modulus of the companion matrix's eigenvalues.
    frequency, seed
        ``"Y"``, ``"Q"`` or ``"M"``, and the random seed.
    """
    names, index, rng = _labels("series", series, "sim_"), _dates(dates, frequency), _generator(seed)
    size, order = len(names), check_count("lags", lags)
    check_cells(max(size * len(index), (size * order) ** 2), "The simulation")
    if check_count("foreign", foreign, 0) > size:
        raise SpecificationError(f"foreign is {foreign}, but there are only {size} series.")
    matrices = rng.normal(0, 0.25 / np.sqrt(size), (order, size, size)) / np.arange(1, order + 1)[:, None, None]
    matrices[0] += 0.5 * np.eye(size)
    matrices[:, :foreign, foreign:] = 0
    shrink = check_number("root", root, 0, 1) / _largest_root(matrices)
    matrices *= (shrink ** np.arange(1, order + 1))[:, None, None]
    constant = rng.normal(0, 0.5, size)
    impact = np.tril(rng.normal(0, 0.3, (size, size)), -1) + np.diag(rng.uniform(0.5, 1.5, size))
    shocks = rng.standard_normal((_BURN_IN + len(index), size))
    values = _run(matrices, constant + shocks @ impact.T)
    truth = {
        "constant": pd.Series(constant, index=names),
        "lags": matrices,
        "impact": pd.DataFrame(impact, index=names, columns=names),
        "shocks": _frame(shocks[_BURN_IN:], index, names),
    }
    return Simulation(_frame(values, index, names), truth)


def global_var(
    countries: int | Sequence[str] = 5,
    series: int | Sequence[str] = 2,
    dates: int = 160,
    *,
    global_shocks: int = 0,
    frequency: str = "Q",
    seed: int = 0,
) -> Simulation:
    """A stable global VAR with one lag and fixed weights.

    With ``x*[i, t] = Σ_j W[i, j] x[j, t]``, country ``i`` follows::

        x[i, t] = constant[i] + own[i] x[i, t-1] + foreign[i] x*[i, t] + foreign_lag[i] x*[i, t-1]
                  + impact[i] shocks[i, t] + loadings[i] global_shocks[t]

    The arrays in ``truth`` have countries on their first axis and equations on their second. ``impact`` is
    lower triangular, and all shocks are standard normal.

    Parameters
    ----------
    countries, series
        How many, or their names.
    global_shocks
        The number of shocks common to all countries.
    dates, frequency, seed
        As in `var`.
    """
    homes, names = _labels("countries", countries, "SIM", 2), _labels("series", series, "sim_")
    index, rng = _dates(dates, frequency), _generator(seed)
    count, size, common = len(homes), len(names), check_count("global_shocks", global_shocks, 0)
    check_cells(count * size * max(len(index), count * size, common), "The simulation")
    shares = _shares(rng, count)

    def blocks(low: float, high: float, spill: float) -> Float[np.ndarray, "country series series"]:
        across = rng.uniform(-spill, spill, (count, size, size)) * (1 - np.eye(size)) / max(size - 1, 1)
        return across + rng.uniform(low, high, (count, size, 1)) * np.eye(size)

    def stacked(block: np.ndarray, links: np.ndarray) -> Float[np.ndarray, "variable variable"]:
        return np.einsum("ij,iab->iajb", links, block).reshape(count * size, -1)

    # The absolute coefficients of an equation sum to less than one, so the system is stable.
    own, foreign, foreign_lag = blocks(0.25, 0.45, 0.08), blocks(0.1, 0.3, 0.04), blocks(-0.08, 0.08, 0.02)
    impact = np.tril(blocks(0.5, 1.5, 0.5))
    constant, loadings = rng.normal(0, 0.5, (count, size)), rng.normal(0.5, 0.3, (count, size, common))
    shocks = rng.standard_normal((_BURN_IN + len(index), count * size))
    factors = rng.standard_normal((len(shocks), common))
    solve = np.linalg.inv(np.eye(count * size) - stacked(foreign, shares))
    lag = solve @ (stacked(own, np.eye(count)) + stacked(foreign_lag, shares))
    pushes = constant.ravel() + shocks @ stacked(impact, np.eye(count)).T
    pushes += factors @ loadings.reshape(count * size, common).T
    columns = pd.MultiIndex.from_product([homes, names], names=["country", "series"])
    truth = {
        "constant": constant,
        "own": own,
        "foreign": foreign,
        "foreign_lag": foreign_lag,
        "impact": impact,
        "loadings": loadings,
        "shocks": _frame(shocks[_BURN_IN:], index, columns),
        "global_shocks": _frame(factors[_BURN_IN:], index, [f"sim_global_{k + 1}" for k in range(common)]),
    }
    panel = Panel(_frame(_run(lag[None], pushes @ solve.T), index, columns), simulated=True)
    return Simulation(panel, truth, Weights(pd.DataFrame(shares, index=homes, columns=homes)))


def network(
    countries: int | Sequence[str] = 24,
    dates: int = 168,
    *,
    rho: float = 0.6,
    gamma: Sequence[float] = (0.7, 0.3, 0.0),
    beta: float = -2.0,
    sigma: float = 1.0,
    frequency: str = "M",
    seed: int = 0,
) -> Simulation:
    """Spillovers through networks, ``y[t] = rho Σ_k gamma[k] W[k] y[t] + beta x[t] + errors[t]``.

    ``data`` is dates by countries, ``regressors`` holds the standard normal shock ``x`` that all countries
    share, and ``weights`` maps names to the networks.

    Parameters
    ----------
    countries
        How many, or their names.
    rho, beta, sigma
        The strength of the spillovers, the effect of the shock, and the errors' standard deviation.
    gamma
        Each network's share: none negative, and summing to one.
    dates, frequency, seed
        As in `var`.
    """
    homes, index, rng = _labels("countries", countries, "SIM", 3), _dates(dates, frequency), _generator(seed)
    mixture = np.array([check_number("gamma", share) for share in np.ravel(gamma)])
    if (mixture < 0).any() or abs(mixture.sum() - 1) > 1e-9:
        raise SpecificationError(f"gamma must be shares that sum to one, none negative, not {gamma!r}.")
    check_cells(len(homes) * max(len(index), len(homes) * len(mixture)), "The simulation")
    rho, beta, sigma = (
        check_number("rho", rho, -1, 1),
        check_number("beta", beta),
        check_number("sigma", sigma, 0),
    )
    matrices = {f"sim_network_{k + 1}": _shares(rng, len(homes)) for k in range(len(mixture))}
    shock, errors = rng.standard_normal((len(index), 1)), rng.normal(0, sigma, (len(index), len(homes)))
    mixed = np.tensordot(mixture, np.stack(list(matrices.values())), 1)
    values = np.linalg.solve(np.eye(len(homes)) - rho * mixed, (beta * shock + errors).T).T
    truth = {
        "rho": rho,
        "gamma": pd.Series(mixture, index=list(matrices)),
        "beta": beta,
        "sigma": sigma,
        "errors": _frame(errors, index, homes),
    }
    networks = {name: Weights(pd.DataFrame(one, index=homes, columns=homes)) for name, one in matrices.items()}
    return Simulation(_frame(values, index, homes), truth, networks, _frame(shock, index, ["sim_shock"]))


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(check_count("seed", seed, 0))


def _labels(what: str, given: int | Sequence[str], stem: str, fewest: int = 1) -> list[str]:
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        count = check_count(what, given, fewest)
        check_cells(count**2, "The simulation")
        return [f"{stem}{number:0{len(str(count))}}" for number in range(1, count + 1)]
    labels = in_order(what, given)
    if len(set(labels)) < max(len(labels), fewest):
        raise SpecificationError(f"{what} must be {fewest} or more different names, not [{listing(labels)}].")
    return labels


def _dates(count: int, frequency: str) -> pd.PeriodIndex:
    check_choice("frequency", frequency_code(frequency), "YQM")
    check_cells(check_count("dates", count, 3), "The simulation")
    return pd.period_range("1980-01-01", periods=count, freq=frequency_code(frequency), name="date")


def _frame(values: np.ndarray, index: pd.PeriodIndex, columns: Sequence[str] | pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(values, index=index, columns=columns)
    frame.attrs["simulated"] = True
    return frame


def _shares(rng: np.random.Generator, count: int) -> Float[np.ndarray, "country partner"]:
    """Weights with a few large partners in each row, as in trade."""
    links = rng.lognormal(0, 1.5, (count, count)) * (1 - np.eye(count))
    return links / links.sum(axis=1, keepdims=True)


def _largest_root(lags: Float[np.ndarray, "lag series series"]) -> float:
    order, size, _ = lags.shape
    companion = np.eye(order * size, k=-size)
    companion[:size] = np.hstack(list(lags))
    return float(np.abs(np.linalg.eigvals(companion)).max())


def _run(
    lags: Float[np.ndarray, "lag series series"], pushes: Float[np.ndarray, "step series"]
) -> Float[np.ndarray, "date series"]:
    """The path that starts from zero, less its burn-in."""
    path = pushes.copy()
    for step in range(1, len(path)):
        for lag, matrix in enumerate(lags[:step], 1):
            path[step] += matrix @ path[step - lag]
    return path[_BURN_IN:]
