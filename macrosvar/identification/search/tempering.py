"""Sampling under tight restrictions: tighten them gradually, then move chains within them.

A chain's state is a reduced-form draw and the standard normal noise from which `assess` makes a rotation. Under
accept-reject the two are independent, the draw uniform, and both cut down to the restrictions. The moves here
leave exactly that distribution alone, so the same importance weights apply to what they return.

The start is found by adaptive splitting, in the spirit of Read and Zhu (2025): keep the chains with the least
shortfall, copy them, move them under that level of shortfall, and repeat until the level is zero.

No move crosses between separate pieces of the set, so a population's share of each piece is fixed by the luck of its
start. Several independent populations are therefore run, each weighted by its estimate of the set's probability, which
makes their sum consistent with no warm-up. What they are worth is read from how much they differ.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from macrosvar.errors import IdentificationError
from macrosvar.identification.conditions import LEAST_MARGIN, holds
from macrosvar.identification.search.candidates import Accepted, Assessed, assess, joined, worst
from macrosvar.identification.search.plan import Plan, Rows
from macrosvar.inference.keys import typed
from macrosvar.kernels import random
from macrosvar.runtime.compiling import compiled, on_device
from macrosvar.runtime.cores import over_cores

CHAINS = 128
_SURVIVORS = CHAINS // 4
_LEVELS, _LEVEL_SWEEPS = 120, 24
_PATIENCE = 8  # levels in which the shortfall must fall by a hundredth
_ATTEMPTS = 4  # populations that must all fail before the set counts as empty
_MIXED = 0.3  # the correlation between successive kept states at which thinning stops growing
_ACCEPTANCE, _REVERSALS = 0.3, 0.1


class Chains(NamedTuple):
    source: Int[Array, " chain"]
    noise: Float[Array, "shock width chain"]


class Moved(NamedTuple):
    """``rates`` are the shares of moves accepted for each shock, and last for the reduced form."""

    chains: Chains
    directions: Float[Array, "width shock chain"]
    log_volume: Float[Array, " chain"]
    shortfall: Float[Array, " chain"]
    failures: Float[Array, " condition"]
    rates: Float[Array, " shock+1"]


@compiled
def move(
    plan: Plan,
    rows: tuple[Rows, ...],
    chains: Chains,
    level: float,
    steps: Float[np.ndarray, " shock"],
    sweeps: np.int64,
    seed: UInt32[np.ndarray, "2"],
) -> Moved:
    """Metropolis sweeps over the states whose shortfall is at most ``level``.

    A sweep turns each shock's noise a random angle towards fresh noise, which keeps it standard normal, and then
    offers the whole rotation to a reduced-form draw picked at random. A proposal stands if it is within the level.
    """
    shocks, count = len(plan.columns), len(rows[0].signs)
    reversals = jnp.array([0.0 if column.oriented else _REVERSALS for column in plan.columns])

    def gathered(source: Int[Array, " chain"]) -> tuple[Rows, ...]:
        return lax.optimization_barrier(jax.tree.map(lambda array: jnp.moveaxis(array[source], 0, -1), rows))

    def judge(own: tuple[Rows, ...], noise: Array) -> Assessed:
        return assess(plan, own, [noise[j, : column.stop - column.start] for j, column in enumerate(plan.columns)])

    def sweep(number: Array, state: tuple[Chains, Array]) -> tuple[Chains, Array]:
        (source, noise), accepted = state
        keys, own = jax.random.split(jax.random.fold_in(key, number), (shocks + 1, 2)), gathered(source)

        def turn(noise: Array, task: tuple[Array, PRNGKeyArray]) -> tuple[Array, Array]:
            j, (angle_key, noise_key) = task
            spread, coin = random.uniform(angle_key, (2, CHAINS))
            t = 2 * steps[j] * spread  # the tangent of half the angle
            turned = ((1 - t * t) * noise[j] + 2 * t * random.normal(noise_key, noise.shape[1:])) / (1 + t * t)
            proposal = lax.optimization_barrier(noise.at[j].set(jnp.where(coin < reversals[j], -turned, turned)))
            passed = judge(own, proposal).shortfall <= level
            return jnp.where(passed, proposal, noise), passed.mean(dtype=float)

        noise, rates = lax.scan(turn, noise, (jnp.arange(shocks), keys[:shocks]))
        other = jnp.minimum((random.uniform(keys[shocks, 0], (CHAINS,)) * count).astype(source.dtype), count - 1)
        passed = judge(gathered(other), noise).shortfall <= level
        return Chains(jnp.where(passed, other, source), noise), accepted + jnp.append(rates, passed.mean(dtype=float))

    key = typed(seed)
    chains, accepted = lax.fori_loop(0, sweeps, sweep, (chains, jnp.zeros(shocks + 1)))
    found = judge(gathered(chains.source), chains.noise)
    failures = jnp.array([1 - holds(margins).mean(dtype=float) for margins in found.margins])
    return Moved(chains, found.directions, found.log_volume, found.shortfall, failures, accepted / sweeps)


class Populations:
    """Independent populations of `CHAINS` chains within the restrictions; an error if none finds a way in."""

    def __init__(self, plan: Plan, rows: tuple[Rows, ...], rng: np.random.Generator, budget: int) -> None:
        self.plan, self.rng, self.budget = plan, rng, budget
        with over_cores(1):
            self.rows = on_device(rows)
        self.marks = rng.standard_normal(len(rows[0].signs))  # a function of the reduced-form draw, to see it mix
        self.candidates = self.thinning = self.levels = 0
        self.shares: list[float] = []  # each population's estimate of the acceptance rate; zero if it found no way in

    def another(self, states: int) -> Accepted | None:
        """``states`` kept states of each chain of a new population; None if it found no way in."""
        count, widest = len(self.marks), max(column.stop - column.start for column in self.plan.columns)
        self.steps = np.full(len(self.plan.columns), 0.5)
        start = self.rng.integers(count, size=CHAINS), self.rng.standard_normal((len(self.steps), widest, CHAINS))
        self.state = self._move(Chains(*start), math.inf, 1)  # type: ignore[arg-type]
        try:
            share, self.levels = self._tighten()
        except IdentificationError:
            self.shares.append(0.0)
            if not any(self.shares) and (len(self.shares) >= _ATTEMPTS or self.candidates >= self.budget):
                raise
            return None
        self.shares.append(share)
        if not self.thinning:
            self._mix()
        kept = []
        for number in range(states):
            self.state = state = self._move(self.state.chains, 0.0, self.thinning)
            directions = np.moveaxis(np.asarray(state.directions), -1, 0)
            parts = state.chains.source, np.full(CHAINS, number), directions, state.log_volume
            kept.append(Accepted(*map(np.asarray, parts)))
        return joined(kept)

    def statistics(
        self, source: Int[np.ndarray, " state"], directions: np.ndarray
    ) -> Float[np.ndarray, "statistic state"]:
        """What is watched of each state: the entries of the named shocks' directions, and its reduced-form draw."""
        named = [j for j, column in enumerate(self.plan.columns) if not column.filler]
        return np.vstack([directions[:, :, named].reshape(len(source), -1).T, self.marks[source]])

    def _tighten(self) -> tuple[float, int]:
        """The estimated share of all candidates that meet the restrictions, and the number of levels."""
        share, levels = 1.0, [math.inf] * _PATIENCE
        while levels[-1] > 0:
            shortfall = np.asarray(self.state.shortfall)
            level = float(np.partition(shortfall, _SURVIVORS)[_SURVIVORS])
            stalled = not level < 0.99 * levels[-_PATIENCE] or level < 10 * LEAST_MARGIN
            if level != 0 and (stalled or len(levels) - _PATIENCE >= _LEVELS or self.candidates >= self.budget):
                if (shortfall == 0).any():
                    level = 0.0
                else:
                    raise IdentificationError(
                        f"No rotation of any reduced-form draw was found to meet the restrictions, after "
                        f"{self.candidates:,} candidates and {len(levels) - _PATIENCE} steps of tightening them. "
                        f"{worst(self.plan, np.asarray(self.state.failures), 'closest candidates')} Relax or remove it."
                    )
            # The chain that sets the level does not survive, or each step would overstate the share by 1 / _SURVIVORS.
            kept = np.flatnonzero(shortfall < level if (shortfall < level).any() else shortfall <= level)
            share *= len(kept) / CHAINS
            copies = np.resize(self.rng.permutation(kept), CHAINS)
            chains = Chains(*(np.asarray(array)[..., copies] for array in self.state.chains))  # type: ignore[arg-type]
            for _ in range(2):
                self.state = self._move(chains, level, _LEVEL_SWEEPS // 2, adapt=True)
                chains = self.state.chains
            levels.append(level)
        return share, len(levels) - _PATIENCE

    def _mix(self) -> None:
        """Double the thinning until successive states are nearly uncorrelated, or a new population would cost less."""
        self.thinning = _LEVEL_SWEEPS
        while True:
            before = self._statistics()
            self.state = self._move(self.state.chains, 0.0, self.thinning, adapt=True)
            after = self._statistics()
            before, after = before - before.mean(axis=1)[:, None], after - after.mean(axis=1)[:, None]
            correlation = (before * after).mean(axis=1) / (before.std(axis=1) * after.std(axis=1) + 1e-20)
            if correlation.max() < _MIXED or 3 * self.thinning > _LEVEL_SWEEPS * self.levels:
                return
            self.thinning *= 2

    def _statistics(self) -> Float[np.ndarray, "statistic chain"]:
        return self.statistics(
            np.asarray(self.state.chains.source), np.moveaxis(np.asarray(self.state.directions), -1, 0)
        )

    def _move(self, chains: Chains, level: float, sweeps: int, adapt: bool = False) -> Moved:
        seed = self.rng.integers(2**32, size=2, dtype=np.uint32)
        with over_cores(1):
            moved = move(self.plan, self.rows, chains, np.float64(level), self.steps, np.int64(sweeps), seed)
            moved = jax.tree.map(np.asarray, moved)
        self.candidates += sweeps * CHAINS * (len(self.steps) + 1)
        if adapt:
            self.steps = np.minimum(self.steps * np.exp(3 * (moved.rates[:-1] - _ACCEPTANCE)), 1.0)
        return Moved(*moved)


def worth(
    statistics: Float[np.ndarray, "statistic state"], weights: Float[np.ndarray, " state"], populations: int
) -> tuple[float, int]:
    """The independent draws that some populations' states are worth for the worst statistic, and which that is.

    The states are population after population, and their weights sum to one. The variance of a weighted mean is the
    jackknife's over populations. It counts autocorrelation, uneven weights and the luck of each start alike.
    """
    centred = statistics - (statistics @ weights)[:, None]
    spread, own = centred**2 @ weights, weights.reshape(populations, -1)
    if populations < 2 or own.sum(axis=1).max() > 1 - 1e-9:
        return 1.0, 0
    shifts = (centred.reshape(len(centred), populations, -1) * own).sum(axis=2) / (1 - own.sum(axis=1))
    errors = np.where(spread > 1e-20, (populations - 1) * shifts.var(axis=1) / (spread + 1e-300), 0)
    return 1 / max(float(errors.max()), float(weights @ weights)), int(errors.argmax())
