"""The marginal likelihood under the conjugate prior (Giannone, Lenza and Primiceri 2015)."""

import numpy as np
from scipy.special import multigammaln

from macrosvar.models.svar.conjugate import regressions
from macrosvar.models.svar.layout import VARData


def log_evidence(data: VARData) -> float:
    """``log p(dates | dummy observations)``: the posterior's normalising constant over the prior's."""
    constants = _log_constant(data) - _log_constant(data.prior_only)
    return float(constants - data.y[data.dummies :].size / 2 * np.log(np.pi))


def _log_constant(data: VARData) -> float:
    """``Σ log [Γ_m(dof/2) |X'X|^(-m/2) |S|^(-dof/2)]`` over the regressions, each of m equations."""
    total = 0.0
    for y, x, dof in regressions(data, np):
        k, m = x.shape[1], y.shape[1]
        logs = np.log(np.abs(np.diagonal(np.linalg.qr(np.column_stack([x, y]), mode="r"))))
        total += multigammaln(dof / 2, m) - m * logs[:k].sum() - dof * logs[k:].sum()
    return total
