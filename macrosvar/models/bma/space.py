"""The space of models under Zellner's g-prior, and what a search of it returns.

Everything here is on y and regressors from which the terms that are always in have been projected out, and which
have unit length.
"""

from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

if TYPE_CHECKING:
    from jaxtyping import Array

_ByModel = TypeVar("_ByModel", Float[np.ndarray, "*model"], "Float[Array, '*model']")


class Space(NamedTuple):
    """All subsets of K regressors.

    Attributes
    ----------
    gram
        The cross-products of the regressors and, last, y.
    dof
        The observations less the terms that are always in.
    log_prior
        The log prior probability of one model of each size.
    functionals
        Rows c whose ``c'β`` is wanted beside the coefficients β.
    """

    gram: Float[np.ndarray, "K+1 K+1"]
    dof: float
    g: float
    log_prior: Float[np.ndarray, " K+1"]
    functionals: Float[np.ndarray, "functional K"]

    @property
    def candidates(self) -> int:
        return len(self.gram) - 1

    @property
    def shrinkage(self) -> float:
        """δ: given a model, the posterior mean is δ times least squares, and the covariance ``δ σ² (X'X)⁻¹``."""
        return self.g / (1 + self.g)

    @property
    def log_weight(self) -> Float[np.ndarray, " K+1"]:
        """By size: the log prior, less the evidence's penalty for size."""
        return np.asarray(self.log_prior - np.arange(self.candidates + 1) * np.log1p(self.g) / 2)

    def misfit(self, rss: _ByModel) -> _ByModel:
        """``1 - δ R²``. The evidence is proportional to its power ``-dof/2``, and σ²'s mean is it over ``dof - 2``."""
        return self.shrinkage * rss + 1 / (1 + self.g)


class Best(NamedTuple):
    """Some models, with their log posterior up to a constant and their probability."""

    included: Bool[np.ndarray, "model K"]
    score: Float[np.ndarray, " model"]
    probability: Float[np.ndarray, " model"]


class Averages(NamedTuple):
    """Posterior means. ``first`` and ``second`` are the raw moments of the coefficients, then of the functionals."""

    pip: Float[np.ndarray, "*batch K"]
    first: Float[np.ndarray, "*batch K+functional"]
    second: Float[np.ndarray, "*batch K+functional"]
    error_variance: Float[np.ndarray, "*batch"]
    sizes: Float[np.ndarray, "*batch K+1"]
