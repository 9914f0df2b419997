"""The SVAR beside Impulso, statsmodels and NumPyro's NUTS, on the demo's five real series."""

import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpyro.infer import MCMC, NUTS, init_to_value
from statsmodels.tsa.api import VAR

import macrosvar as ms
from benchmarks.harness import Row, Timing, ess, timed
from macrosvar.models.parts.design import ar_variances
from macrosvar.studies.demo import US, load_data

Draws = Float[np.ndarray, "chain draw element"]
DATA = load_data()


def run() -> Iterator[Row]:
    yield beside_impulso()
    yield from beside_statsmodels()
    yield beside_numpyro()


def compared(work: str, peer: str, ours: Callable[[int], Draws], theirs: Callable[[int], Draws] | None) -> Row:
    """The worst element's effective draws a second, and how far the two posteriors' means lie apart."""

    def rates(timing: Timing) -> list[float]:
        return [np.nanmin(ess(draws)) / seconds for draws, seconds in zip(timing.results, timing.seconds, strict=True)]

    mine = timed(ours)
    row = Row(work, "effective draws/s", rates(mine), peer, compile_seconds=mine.compile_seconds)
    if theirs is not None:
        other = timed(theirs)
        row.theirs = rates(other)
        first, second = np.concatenate(mine.results), np.concatenate(other.results)
        gap = np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) / first.std(axis=(0, 1))
        row.note = f"Worst coefficient. Means differ by at most {gap.max():.2f} posterior sd."
    return row


def beside_impulso() -> Row:
    """Impulso's conjugate prior takes its scales from AR(1) fits and has a variance of 1e7 on the constant."""
    scales = dict(zip(DATA.columns, ar_variances(DATA, 1), strict=True))
    model = ms.SVAR(DATA, 4, prior=ms.ConjugateMinnesota(constant_variance=1e7, scales=scales))

    def ours(seed: int) -> Draws:
        draws = model.sample(10_000, chains=1, seed=seed, progress=False).posterior["coefficients"].to_numpy()
        return draws[..., :-1].reshape(1, 10_000, -1)

    def theirs(seed: int) -> Draws:
        import impulso

        data = impulso.VARData.from_df(DATA.to_timestamp(), endog=list(DATA.columns))
        fitted = impulso.ConjugateVAR(lags=4, prior=impulso.NIWPrior(), draws=10_000, seed=seed).fit(data)
        return fitted.idata.posterior["B"].to_numpy().reshape(1, 10_000, -1)

    installed = importlib.util.find_spec("impulso") is not None
    return compared("Conjugate VAR, 5 series, 4 lags", "Impulso", ours, theirs if installed else None)


def beside_statsmodels() -> Iterator[Row]:
    def ours(seed: int) -> Any:
        fit = ms.SVAR(DATA, 4, prior=ms.Flat()).sample(1000, chains=1, seed=seed, progress=False)
        return fit.identify(ms.Cholesky()).irf(20).summary()

    mine = timed(ours)
    theirs = timed(lambda seed: VAR(DATA).fit(4).irf_errband_mc(orth=True, repl=1000, steps=20, signif=0.32)).seconds
    work = "Bands of Cholesky responses from 1,000 draws"
    note = "statsmodels refits simulated samples and we draw from the flat-prior posterior, so the bands differ."
    yield Row(work, "s", mine.seconds, "statsmodels", theirs, False, compile_seconds=mine.compile_seconds, note=note)
    cold = [mine.compile_seconds + float(np.median(mine.seconds))]
    yield Row("The same once, compilation included", "s", cold, "statsmodels", theirs, False)


def beside_numpyro() -> Row:
    """NUTS gets a dense metric, a start near the mode and series that are demeaned, without which it crawls."""
    model = ms.SVAR(DATA - DATA.mean(), 1, foreign_block=US)

    def ours(seed: int) -> Draws:
        draws = model.sample(2000, 500, 1, seed, progress=False).posterior["coefficients"].to_numpy()
        return draws[:, :, model.data.mask]

    with ms.float64():
        start = init_to_value(values=model.initial(jax.random.key(0), model.data))
        kernel = NUTS(lambda: model.density(model.data), dense_mass=True, init_strategy=start)
        chain = MCMC(kernel, num_warmup=500, num_samples=2000, progress_bar=False)

        @jax.jit
        def nuts(seed: int) -> Any:
            chain.run(jax.random.key(seed))
            return chain.get_samples(group_by_chain=True)["free"]

        return compared("Minnesota SVAR, 5 series, 1 lag", "NumPyro NUTS", ours, lambda seed: np.asarray(nuts(seed)))
