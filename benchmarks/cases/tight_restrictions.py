"""Tight sign restrictions on simulated data: the chains beside our own accept-reject, on the same reduced form."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

import macrosvar as ms
from benchmarks.harness import Row, timed
from macrosvar.identification.search.candidates import Accepted, Search, joined
from macrosvar.identification.search.plan import prepare

VARIABLES, SHOCKS, SIGNED = 10, 5, 5
DRAWS, SEEDS = 1000, 12
ROUNDS = 200  # of 16 rotations on each of 4,000 draws, in each of three repeats


def problem() -> tuple[ms.Fit, list[ms.Shock]]:
    """Each shock has the true signs of its five clearest responses, on impact and one date later: 50 signs."""
    simulation = ms.simulate.var(VARIABLES, 200, 2)
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((VARIABLES, VARIABLES)))[0]
    impact = simulation.truth["impact"].to_numpy() @ rotation
    clarity = impact * (simulation.truth["lags"][0] @ impact)
    names = simulation.data.columns
    shocks = [
        ms.Shock(
            f"shock {j}",
            *(ms.Response(names[i], np.sign(impact[i, j]), range(2)) for i in np.argsort(-clarity[:, j])[:SIGNED]),
        )
        for j in range(SHOCKS)
    ]
    prior = ms.ConjugateMinnesota(tightness=0.5, persistence=0.5)
    return ms.SVAR(simulation.data, 2, prior=prior).sample(progress=False), shocks


def run() -> Iterator[Row]:
    fit, shocks = problem()

    def chains(seed: int) -> tuple[Float[np.ndarray, "draw response"], pd.Series]:
        found = fit.identify(ms.SignRestrictions(*shocks), DRAWS, seed)
        return found.irf(horizons=[0, 4]).draws.to_numpy().reshape(DRAWS, -1), found.diagnostics

    ours = timed(chains, SEEDS)
    draws = np.stack([values for values, _ in ours.results])
    # The spread of the means over independent runs counts all dependence, that of the chains' common start too.
    effective = np.minimum(draws.var(axis=(0, 1)) / draws.mean(axis=1).var(axis=0, ddof=1), DRAWS)
    estimated = np.mean([report["acceptance_rate"] for _, report in ours.results])

    plan, frames, _ = prepare(shocks, fit._systems)
    search = Search(plan, frames.rows, np.random.SeedSequence(0))
    direct = timed(lambda seed: search.run(ROUNDS), first=lambda: search.run(1))
    accepted: Accepted = joined(direct.results)
    count, tried = len(accepted.source), len(direct.results) * ROUNDS * 16 * len(frames.root)
    note = (
        f"Simulated data. The worst of {effective.size} responses, by the spread over {SEEDS} runs of {DRAWS:,} draws "
        f"(worst {effective.min():.0f}, median {np.median(effective):.0f} effective); the time includes the pilot and "
        f"the search for a start. Accept-reject passed {count} of {tried:,} candidates, each counted as an "
        f"effective draw; the chains put that rate at {estimated:.1e}."
    )
    if count > 1:
        impacts = (frames.root[accepted.source] @ accepted.directions).reshape(count, -1)
        mine = draws[:, :, : impacts.shape[1]].reshape(-1, impacts.shape[1])
        gap = np.abs(impacts.mean(axis=0) - mine.mean(axis=0)) / mine.std(axis=0) * np.sqrt(count)
        note += f" The {gap.size} mean impacts differ by at most {gap.max():.1f} standard errors."
    yield Row(
        f"{VARIABLES} variables, {SHOCKS} shocks, {2 * SHOCKS * SIGNED} signs",
        "effective draws/s",
        [effective.min() / seconds for seconds in ours.seconds],
        "accept-reject",
        [max(count, 1) / len(direct.seconds) / seconds for seconds in direct.seconds],
        floor=100,
        compile_seconds=ours.compile_seconds,
        note=note,
    )
