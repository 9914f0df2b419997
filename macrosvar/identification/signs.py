"""Identification by sign and zero restrictions."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import Float, Int

from macrosvar.errors import (
    ConvergenceWarning,
    IdentificationError,
    SpecificationError,
    check_choice,
    check_count,
    warn,
)
from macrosvar.identification.longrun import explosive_share
from macrosvar.identification.narrative import Tally, narrative_log_weights
from macrosvar.identification.restrictions import Shock
from macrosvar.identification.scheme import Identified, Scheme, evenly
from macrosvar.identification.search.candidates import TILE_TRIES, Accepted, Search, joined
from macrosvar.identification.search.plan import prepare
from macrosvar.identification.search.tempering import CHAINS, Populations, worth
from macrosvar.identification.search.weights import log_weights
from macrosvar.runtime.memory import require_room
from macrosvar.runtime.progress import progress_bar
from macrosvar.structure.gaps import series_sds
from macrosvar.structure.labels import Label, Labels, display
from macrosvar.structure.systems import Systems

if TYPE_CHECKING:
    from tqdm import tqdm

_FRUITLESS = 20_000_000  # candidates without one pass, after which the set counts as empty
_RETRIES = 100_000  # rotations on one draw, after which its own set counts as empty
_POOL = 20  # accepted candidates for each draw asked for, beyond which uneven weights are not chased
_BETWEEN_LOOKS = 2_000_000
# Chains take over if, after a pilot, acceptance is this rare and more than this many candidates would be needed.
_PILOT, _RARE, _QUICK = 200_000, 2e-4, 20_000_000
_POPULATIONS = 16  # the fewest from which their spread is judged
_MOST_SWEEPS, _FEW_DRAWS = 8192, 1000  # sweeps of a chain for each draw asked for, and for at least this many

Found = tuple[Accepted, dict[str, float]]
Weigh = Callable[[Accepted], Float[np.ndarray, " candidate"]]


class SignRestrictions(Scheme):
    """Sign, zero, magnitude and narrative restrictions on some or all shocks (Arias, Rubio-Ramírez and Waggoner 2018).

    Every reduced-form draw gets the same number of uniform rotations, and all that pass are kept, weighted
    for the zeros and the narrative restrictions, and resampled. The search goes on until the effective sample
    size reaches the number of draws asked for. If hardly any pass, Markov chains sample the same posterior.

    Parameters
    ----------
    *shocks
        In any order.
    standardize
        The weights of zero restrictions depend on the series' units. By default they are taken on series
        divided by their sds; ``False`` is the published method.
    on_failure
        ``"discard"``: a failed rotation discards its reduced-form draw too, which is the posterior under a
        joint prior cut down to the restrictions. ``"retry"``: try again on the same draw until one passes,
        with no weights, as Jarociński and Karadi (2020) do. That keeps the reduced form's posterior, and is
        another distribution.
    method
        ``"accept-reject"``, or ``"mcmc"``: chains over pairs of reduced-form draw and rotation, started by tightening
        the restrictions gradually. ``"auto"`` turns to the chains when under 1 in 5,000 candidates passes and
        accept-reject would need over 20 million.
    max_candidates
        Stop with an error rather than try more rotations than this.
    """

    def __init__(
        self,
        *shocks: Shock,
        standardize: bool = True,
        on_failure: Literal["discard", "retry"] = "discard",
        method: Literal["auto", "accept-reject", "mcmc"] = "auto",
        max_candidates: int = 1_000_000_000,
    ) -> None:
        if not shocks or not all(isinstance(shock, Shock) for shock in shocks):
            raise SpecificationError('SignRestrictions takes shocks one by one, as in Shock("policy", Response(...)).')
        Labels((shock.name for shock in shocks), "shock")
        check_choice("on_failure", on_failure, ("discard", "retry"))
        check_choice("method", method, ("auto", "accept-reject", "mcmc"))
        if (on_failure, method) == ("retry", "mcmc"):
            raise SpecificationError('The chains sample the posterior of on_failure="discard", not that of "retry".')
        self.method = method
        self.shocks, self.standardize, self.on_failure = shocks, bool(standardize), on_failure
        self.max_candidates = check_count("max_candidates", max_candidates)

    def __repr__(self) -> str:
        options = "" if self.standardize else ", standardize=False"
        options += "" if self.on_failure == "discard" else f", on_failure={self.on_failure!r}"
        options += "" if self.method == "auto" else f", method={self.method!r}"
        return f"SignRestrictions({', '.join(map(repr, self.shocks))}{options})"

    def prepared(self, systems: Systems, draws: int, seed: np.random.SeedSequence) -> Scheme:
        for shock in self.shocks:
            if all(c.two_faced for r in shock.restrictions for c in r.conditions(systems.structure)):
                warn(
                    f"Nothing fixes the direction of shock {shock.name!r}: its opposite meets the same restrictions, "
                    'so its responses are symmetric around zero. Add a sign, as in Response("y", "+").'
                )
        return self

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        structure = systems.structure
        size = 8 * draws * len(structure.variables) * len(self.shocks)
        require_room(size, f"The shocks of {draws:,} draws", "Ask for fewer draws.")
        plan, frames, story = prepare(self.shocks, systems, seed=int(np.ravel(seed.entropy or 0)[0]))
        search = Search(plan, frames.rows, seed)
        scales = series_sds(structure) if self.standardize else np.ones(len(structure.variables))

        tally = Tally()

        def directions(found: Accepted) -> Float[np.ndarray, "candidate innovation shock"]:
            return np.asarray(frames.basis[found.source] @ found.directions)

        def weigh(found: Accepted) -> Float[np.ndarray, " candidate"]:
            logs = log_weights(plan, systems, frames, found, scales)
            if plan.episodes:
                arguments = plan, systems, story, found.source, directions(found), search.rng
                logs = logs + narrative_log_weights(*arguments, tally)
            return logs

        with progress_bar(draws, "Identifying", "draws", progress) as bar:
            if self.on_failure == "retry":
                found, diagnostics = self._retry(search, draws, bar)
            else:
                direct = None if self.method == "mcmc" else self._discard(search, draws, bar, weigh)
                found, diagnostics = direct or self._chains(search, draws, bar, weigh)
            bar.update(draws - bar.n)
        tally.report()
        if plan.long_run:
            diagnostics |= explosive_share(systems, found.source)
        names = [column.name for column in plan.columns]
        claims = {shock.name: shock.own_variables(structure) for shock in self.shocks}
        own: dict[Label, Label | None] = {name: next(iter(labels), None) for name, labels in claims.items()}
        rivals = {name: [display(label) for label in labels[1:]] for name, labels in claims.items() if labels[1:]}
        signs = {shock.name: shock.impact_signs(structure) for shock in self.shocks}
        given = [names.index(shock.name) for shock in self.shocks]
        return Identified(own, found.source, directions(found)[:, :, given], True, diagnostics, signs, rivals)

    def _discard(self, search: Search, draws: int, bar: "tqdm", weigh: Weigh) -> Found | None:
        """Grow the pool a whole try on every draw at a time, so that no reduced-form draw is favoured.

        None if chains would be quicker.
        """
        spare, parts, logs = search.run(1), [], []
        pooled, wanted = 0, draws
        while True:
            while pooled + len(spare.source) < wanted:
                have = pooled + len(spare.source)
                if self._too_slow(search, have, wanted):
                    return None
                bar.update(draws * have // wanted - bar.n)
                spare = joined([spare, search.run(self._rounds(search, have, wanted))])
            tries = int(np.partition(spare.attempt, wanted - pooled - 1)[wanted - pooled - 1]) + 1
            parts.append(spare.take(spare.attempt < tries))
            logs.append(weigh(parts[-1]))
            spare, pooled = spare.take(spare.attempt >= tries), pooled + len(logs[-1])
            weights = _normalised(np.concatenate(logs))
            effective = 1 / float(weights @ weights)
            if effective >= draws * (1 - 1e-9) or pooled >= _POOL * draws:
                break
            wanted = min(math.ceil(1.02 * pooled * draws / effective), _POOL * draws)
        if effective < draws / 2:
            warn(
                f"The importance weights are so uneven that {pooled:,} accepted candidates are worth {effective:,.0f} "
                "draws. Sample more reduced-form draws, or use fewer zero or narrative restrictions.",
                ConvergenceWarning,
            )
        candidates = tries * len(search.sources)
        diagnostics = {"candidates": candidates, "accepted": pooled, "acceptance_rate": pooled / candidates}
        return _resampled(parts, weights, draws, search.rng), diagnostics | {"effective_sample_size": effective}

    def _too_slow(self, search: Search, have: int, wanted: int) -> bool:
        tried = search.candidates
        if self.method != "auto" or (tried < min(_PILOT, self.max_candidates) and have < 10):
            return False
        return have < _RARE * tried and tried * wanted > min(_QUICK, self.max_candidates) * have

    def _chains(self, search: Search, draws: int, bar: "tqdm", weigh: Weigh) -> Found:
        """Add populations of chains until, by how much they differ, they are worth ``draws``."""
        chains = Populations(search.plan, search.rows, search.rng, self.max_candidates)
        parts, logs, watched = [], [], []
        most = min(self.max_candidates, _MOST_SWEEPS * max(draws, _FEW_DRAWS) * (len(search.plan.columns) + 1))
        look, states = _POPULATIONS, max(math.ceil(draws / (_POPULATIONS * CHAINS)), 2)
        while True:
            if (found := chains.another(states)) is not None:
                parts.append(found)
                logs.append(weigh(found) + math.log(chains.shares[-1]))
                watched.append(chains.statistics(found.source, found.directions))
            spent = chains.candidates >= most or len(parts) * states * CHAINS >= 2 * _POOL * max(draws, _FEW_DRAWS)
            if not parts or (len(chains.shares) < look and not spent):
                continue
            look = math.ceil(1.1 * look)
            weights, statistics = _normalised(np.concatenate(logs)), np.hstack(watched)
            effective, worst = worth(statistics, weights, len(parts))
            bar.update(max(min(int(effective), draws) - bar.n, 0))
            if spent or effective >= draws:
                break
        if effective < draws / 2:
            warn(
                f"The chains mix so slowly, or their weights are so uneven, that {len(weights):,} states are worth "
                f"about {effective:,.0f} draws. Widen the narrowest bounds, or compare the results of several seeds.",
                ConvergenceWarning,
            )
        # Resampling in the order of the worst statistic adds next to no error to it.
        return _resampled(parts, weights, draws, search.rng, np.argsort(statistics[worst])), {
            "candidates": search.candidates + chains.candidates,
            "accepted": len(weights),
            "acceptance_rate": float(np.mean(chains.shares)),
            "effective_sample_size": min(effective, draws),
            "populations": len(chains.shares),
            "tightening_steps": chains.levels,
            "thinning": chains.thinning,
            "reduced_form_moves": float(chains.state.rates[-1]),
        }

    def _rounds(self, search: Search, have: int, wanted: int) -> int:
        """How many rounds to run before the next look; an error if the search cannot succeed."""
        tried = search.candidates
        if not have and tried >= min(_FRUITLESS, self.max_candidates):
            raise IdentificationError(
                f"None of {tried:,} candidates met the restrictions. {search.worst()} Relax or remove it."
            )
        expected = tried * wanted / have if have else 4.0 * tried
        if tried >= self.max_candidates or (have >= 10 and expected > 2 * self.max_candidates):
            raise IdentificationError(
                f"Only {have:,} of {tried:,} candidates met the restrictions, so about {expected:,.0f} would be "
                f"needed. {search.worst()} Relax it, ask for fewer draws, or raise max_candidates."
            )
        more = min(expected - tried, 4 * tried, _BETWEEN_LOOKS, self.max_candidates - tried)
        return math.ceil(more / (TILE_TRIES * search.copies * len(search.sources)))

    def _retry(self, search: Search, draws: int, bar: "tqdm") -> Found:
        """The first rotations that pass on each draw, as many as evenly spread draws need of it."""
        missing = np.bincount(evenly(len(search.sources), draws), minlength=len(search.sources))
        used, asked = np.count_nonzero(missing), missing.copy()
        parts, passes = [], 0
        while missing.any():
            limit = _RETRIES * (1 + asked - missing)
            active = np.flatnonzero((missing > 0) & (limit > search.attempts))
            if not active.size or search.candidates >= (self.max_candidates if passes else _FRUITLESS):
                break
            if len(active) != len(search.sources):
                search.focus(active)
            batch = search.run(math.ceil(min(search.attempts + 1, 2048) / (TILE_TRIES * search.copies)))
            batch = batch.take(np.lexsort((batch.attempt, batch.source)))
            rank = np.arange(len(batch.source)) - np.searchsorted(batch.source, batch.source)
            parts.append(batch.take(rank < missing[batch.source]))
            passes += len(batch.source)
            missing -= np.bincount(parts[-1].source, minlength=len(missing))
            bar.update(len(parts[-1].source))
        if not passes:
            raise IdentificationError(
                f"None of {search.candidates:,} candidates met the restrictions. {search.worst()} Relax or remove it."
            )
        if empty := int(np.count_nonzero(missing)):
            warn(
                f"{empty:,} of {used:,} reduced-form draws gave too few rotations that pass, so the others stand "
                f"in for them. {search.worst()}",
                ConvergenceWarning,
            )
        pool = joined(parts)
        chosen = np.argsort(pool.source, kind="stable")[evenly(len(pool.source), draws)]
        diagnostics = {
            "candidates": search.candidates,
            "accepted": passes,
            "acceptance_rate": passes / search.candidates,
        }
        return pool.take(chosen), diagnostics | {"effective_sample_size": len(pool.source), "empty_draws": empty}


def _normalised(log_weights: Float[np.ndarray, " candidate"]) -> Float[np.ndarray, " candidate"]:
    if not np.isfinite(log_weights).all():
        raise IdentificationError(
            "An importance weight is not finite: on some draws the zero restrictions are not independent of each "
            "other. Remove the ones that repeat what the rest imply."
        )
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _resampled(
    parts: list[Accepted],
    weights: Float[np.ndarray, " candidate"],
    draws: int,
    rng: np.random.Generator,
    order: Int[np.ndarray, " candidate"] | None = None,
) -> Accepted:
    """Systematic resampling: each candidate is taken within one of its expected number of times.

    The candidates are passed through in ``order``, by default that of their sources, in which they are returned.
    """
    pool = joined(parts)
    order = np.lexsort((pool.attempt, pool.source)) if order is None else order
    points = (np.arange(draws) + rng.random()) / draws
    chosen = order[np.minimum(np.searchsorted(np.cumsum(weights[order]), points), len(weights) - 1)]
    return pool.take(chosen[np.lexsort((chosen, pool.attempt[chosen], pool.source[chosen]))])
