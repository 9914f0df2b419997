"""`BMA`: its priors, and the two ways of averaging."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from macrosvar.errors import (
    ConvergenceWarning,
    SpecificationError,
    TooLargeError,
    check_choice,
    check_count,
    check_number,
    counted,
    warn,
)
from macrosvar.models.bma.enumeration import enumerate_models
from macrosvar.models.bma.inputs import Names, regression
from macrosvar.models.bma.result import ModelAverage, table
from macrosvar.models.bma.space import Averages, Best, Space
from macrosvar.runtime.progress import progress_bar

_MOST_ENUMERATED = 35
_LARGEST_G = 1e12
_MOST_ERROR = 0.02  # the Monte Carlo error of an inclusion probability, beyond which sampling warns


class BMA:
    """Bayesian model averaging over which regressors belong in ``y = α + X β + e``, with ``e ~ N(0, σ²)``.

    Given a model, ``β ~ N(0, g σ² (X'X)⁻¹)`` (Zellner), where X is net of the terms that are always in. Those terms
    and log σ have flat priors. Results are exact with `enumerate`, and sampled with `sample`.

    Parameters
    ----------
    y
        A series, or the name of a column of ``x``. If both have an index, rows are matched by it.
    x
        A column for each regressor, without a constant.
    g
        ``"bric"`` or ``"benchmark"`` for ``max(N, K²)`` (Fernández, Ley and Steel 2001), with N rows and K
        regressors that may be left out; ``"uip"`` or ``"unit-information"`` for N; or a number.
    model_prior
        ``"beta-binomial"`` (Ley and Steel 2009), or ``"uniform"``, under which all models are equally likely.
    expected_size
        The beta-binomial prior's mean number of regressors. The default, K/2, makes all sizes equally likely.
    always
        Regressors that are in every model.
    fixed_effects
        Fixed effects, as in ``["country", "year"]``: levels of the index, or columns of ``x``. They give the same
        results as their dummies in ``always``, and cost as many degrees of freedom.
    """

    def __init__(
        self,
        y: pd.Series | np.ndarray | str,
        x: pd.DataFrame | np.ndarray,
        *,
        g: str | float = "bric",
        model_prior: str = "beta-binomial",
        expected_size: float | None = None,
        always: Names = None,
        fixed_effects: Names = None,
    ) -> None:
        self._regression = data = regression(y, x, always, fixed_effects)
        count = len(data.candidates)
        if isinstance(g, str):
            named = dict.fromkeys(("bric", "benchmark"), max(data.rows, count**2))
            named |= dict.fromkeys(("uip", "unit-information"), data.rows)
            check_choice("g", g, named)
            g = named[g]
        self.g = check_number("g", g, 0, _LARGEST_G)
        check_choice("model_prior", model_prior, ("beta-binomial", "uniform"))
        self.model_prior = model_prior
        if model_prior == "uniform":
            if expected_size is not None:
                raise SpecificationError('expected_size belongs to model_prior="beta-binomial".')
            log_prior = np.full(count + 1, -count * math.log(2))
        else:
            rest = 1 if expected_size is None else count / check_number("expected_size", expected_size, 0, count) - 1
            log_prior = _log_rising(1, count) + _log_rising(rest, count)[::-1] - _log_rising(1 + rest, count)[-1]
        functionals = data.projection[:, :-1] / data.lengths[:-1]
        self._space = Space(data.gram, float(data.dof), self.g, log_prior, functionals)

    def enumerate(self, *, models: int = 500, progress: bool = True) -> ModelAverage:
        """Average exactly over all 2^K models, and keep the best ``models``. Time doubles with each regressor."""
        keep, count = check_count("models", models), self._space.candidates
        if count > _MOST_ENUMERATED:
            raise TooLargeError(f"{count} regressors make 2^{count} models, too many to list. Use sample().")
        with progress_bar(2**count, "Enumerating", "models", progress and count > 22) as bar:
            averages, best = enumerate_models(self._space, keep, bar.update)
        return ModelAverage(self._regression, self._space, averages, best, None, f"{self}: all {2**count:,} models")

    def sample(
        self,
        draws: int = 1_000_000,
        warmup: int = 100_000,
        chains: int = 4,
        seed: int = 0,
        *,
        models: int = 500,
        progress: bool = True,
    ) -> ModelAverage:
        """Average over the models that MC³ visits, in proportion to its visits, and keep the best ``models``.

        Each chain starts at a random model, discards ``warmup`` steps and keeps ``draws``. Monte Carlo errors come
        from the spread of the chains' tenths, and a warning is given if an inclusion probability's is over 0.02.
        """
        from macrosvar.models.bma.chain import BATCHES, merged, run_chain  # only these need JAX
        from macrosvar.runtime.cores import over_cores

        draws, warmup = check_count("draws", draws, BATCHES), check_count("warmup", warmup, 0)
        chains, keep = check_count("chains", chains), check_count("models", models)
        streams = np.random.default_rng(check_count("seed", seed, 0)).spawn(chains)
        with (
            progress_bar(chains * (warmup + draws), "Sampling", "steps", progress) as bar,
            over_cores(chains) as spread,
        ):
            runs = list(spread(lambda rng: run_chain(self._space, rng, warmup, draws, keep, bar.update), streams))
        sums = Averages(*map(np.concatenate, zip(*(run[0] for run in runs), strict=True)))
        steps = sums.sizes.sum(axis=1)
        averages = Averages(*(part.sum(axis=0) / steps.sum() for part in sums))
        errors = Averages(*((part.T / steps).std(axis=-1, ddof=1) / math.sqrt(len(steps)) for part in sums))
        best: Best = merged([run[1] for run in runs], keep)
        if errors.pip.max() > _MOST_ERROR:
            warn(
                f"The inclusion probability of {self._regression.candidates[errors.pip.argmax()]!r} has a Monte Carlo "
                f"error of {errors.pip.max():.2f}. Use more draws.",
                ConvergenceWarning,
            )
        best = best._replace(probability=best.probability / steps.sum())
        title = f"{self}: {chains} MC³ chains of {draws:,} steps"
        return ModelAverage(self._regression, self._space, averages, best, errors, title)

    @staticmethod
    def table(results: Mapping[str, ModelAverage], *, styled: bool = False) -> Any:
        """Several results side by side, as in Table 2 of Crespo Cuaresma, Doppelhofer, Feldkircher and Huber.

        Each has the columns ``pip``, ``mean`` and ``precise``, which is ``"*"`` where the mean is over 1.3 sds from
        zero. With ``styled``, it is a pandas Styler for notebooks, HTML and LaTeX, in bold where ``pip`` is over 0.5.
        """
        return table(results, styled)

    def __setattr__(self, name: str, value: object) -> None:
        if "_space" in vars(self) and name in inspect.signature(type(self)).parameters:
            warn(f"Setting {name} has no effect on a model that is built. Make another: BMA(..., {name}=...).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        data = self._regression
        size = f"{data.rows} rows, {counted(len(data.candidates), 'regressor')}"
        return f"BMA({size}, g = {self.g:g}, {self.model_prior} prior)"


def _log_rising(first: float, count: int) -> Float[np.ndarray, " count+1"]:
    """``log Γ(first + k) - log Γ(first)``, for k from 0 to ``count``."""
    return np.append(0, np.log(first + np.arange(count)).cumsum())
