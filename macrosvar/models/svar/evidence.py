"""The marginal likelihood under the conjugate prior (Giannone, Lenza and Primiceri 2015)."""

from types import ModuleType
from typing import Any

import numpy as np

from macrosvar.models.svar.conjugate import regressions
from macrosvar.models.svar.layout import VARData
from macrosvar.runtime.libraries import special


def log_evidence(data: VARData) -> float:
    """``log p(dates | dummy observations)``: the posterior's normalising constant over the prior's."""
    constants = _log_constant(data) - _log_constant(data.prior_only)
    return float(constants - data.y[data.dummies :].size / 2 * np.log(np.pi))


def _log_constant(data: VARData) -> float:
    return float(
        log_kernel(data, np) + sum(special.multigammaln(dof / 2, y.shape[1]) for y, _, dof in regressions(data, np))
    )


def log_kernel(data: VARData, xp: ModuleType) -> Any:
    """``Σ log [|X'X|^(-m/2) |S|^(-dof/2)]`` over the regressions, each of m equations.

    That is all of the posterior's normalising constant that depends on the values of the rows and of the prior.
    """
    total = 0.0
    for y, x, dof in regressions(data, xp):
        k, m = x.shape[1], y.shape[1]
        logs = xp.log(xp.abs(xp.diagonal(xp.linalg.qr(xp.concatenate([x, y], axis=1), mode="r"))))
        total -= m * logs[:k].sum() + dof * logs[k:].sum()
    return total
