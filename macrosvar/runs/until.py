"""Going on until the chains have converged, in bounded memory.

What happens next depends only on the run's settings and its draws, never on the clock. So a run that ends by
converging repeats for a seed, however often it was stopped and resumed.
"""

import math
import time
from collections.abc import Callable, Mapping

import numpy as np

from macrosvar.estimates.estimate import Estimate
from macrosvar.inference.runner import Run, Settings
from macrosvar.runs.convergence import LEAST_DRAWS, Standard, Verdict, Watched, judge, wander
from macrosvar.runtime.progress import progress_bar
from macrosvar.storage.checkpoint import Checkpoint
from macrosvar.storage.snapshot import Output

# A study reads other quantities than the watched ones, and the first pass of many looks is a lucky one.
_WITH_MARGIN = Standard(1.008, 1.016, 500)
_LEAST_ROOM = 2000  # draws in all chains; with far fewer, even independent ones miss the standard
_GROWTH = 2 ** (1 / 3)
_PIECE_BYTES = 2**28
_ALL = 3000


def room(asked: Settings) -> int:
    """The most draws that a chain holds."""
    return max(asked.draws, math.ceil(_LEAST_ROOM / asked.chains), 8 * LEAST_DRAWS)


class Pursuit:
    """Advances a run from check to check. When its room is full, it thins the draws or discards early ones.

    Parameters
    ----------
    asked
        The settings with which the run began.
    watch
        The quantities to judge, of any stretch of the run.
    usual_warmup
        The model's default.
    """

    def __init__(
        self, run: Run, asked: Settings, watch: Callable[[Output], Mapping[str, Estimate]], usual_warmup: int
    ) -> None:
        self.run, self.asked, self.watch, self.usual_warmup = run, asked, watch, usual_warmup
        self._watched: Watched | None = None

    def follow(
        self, kept: int, progress: bool, checkpoint: Checkpoint | None, deadline: float
    ) -> tuple[dict[str, float], bool]:
        """Go on from ``kept`` draws. Gives the worst figures, if anything varies, and whether time ran out."""
        run = self.run
        with progress_bar(1, "Compiling", "sweeps", progress) as bar:
            while True:
                goal = min(goal for goal in self._goals() if goal >= kept)
                run.complete(False, checkpoint, deadline, goal, bar)
                if run.kept < 2 * LEAST_DRAWS and run.kept < goal:
                    return {}, True
                bar.set_description("Checking")
                watched = self._updated()
                discard = self._to_discard(watched)
                later = watched._replace(draws=watched.draws[:, discard:])
                if (verdict := judge(later)).meets(_WITH_MARGIN) and len(verdict.columns) < verdict.moving:
                    verdict = judge(later, _ALL)
                if figures := verdict.figures():
                    bar.set_postfix_str(f"R-hat {figures['r_hat']:.3f}, ESS {figures['ess_bulk']:.0f}")
                if (met := run.kept == goal and verdict.meets(_WITH_MARGIN)) or time.monotonic() > deadline:
                    run.thin_out(discard, 1)
                    return figures, not met
                if self._is_badly_tuned(verdict):
                    run.restart(self.usual_warmup)
                    self._watched = None
                elif run.kept == run.settings.draws:
                    self._make_room(watched, discard)
                kept = run.kept + 1

    @property
    def _is_as_asked(self) -> bool:
        return (self.run.settings.warmup, self.run.settings.thin) == (self.asked.warmup, self.asked.thin)

    def _goals(self) -> list[int]:
        """The numbers of draws at which to check."""
        most = self.run.settings.draws
        first = max(self.asked.draws, 2 * LEAST_DRAWS) if self._is_as_asked else math.ceil(most / _GROWTH**2)
        steps = (math.ceil(most / _GROWTH**step) for step in range(16))
        return [first, *(goal for goal in steps if goal >= first)]

    def _updated(self) -> Watched:
        """The watched quantities of all draws, each of which is evaluated once."""
        output, chains = self.run.output, self.run.settings.chains
        parts = [] if self._watched is None else [self._watched]
        step = max(_PIECE_BYTES // sum(values[:, 0].nbytes for values in output.draws.values()), 1)
        for first in range(parts[0].draws.shape[1] if parts else 0, self.run.kept, step):
            count = min(step, self.run.kept - first)
            parts.append(Watched.of(self.watch(output.rows(slice(first, first + count))), chains, count))
        self._watched = parts[0]._replace(draws=np.concatenate([part.draws for part in parts], axis=1))
        return self._watched

    def _to_discard(self, watched: Watched) -> int:
        """How many of the first draws belong to the warm-up: more, if the chains mix clearly better without them."""
        if not watched.elements:
            return 0
        # A few draws from the way in spoil a mean, though R-hat, which sees only ranks, passes them.
        count, draws = self.run.kept, watched.draws
        low, high = draws[:, count // 2 :].min(axis=(0, 1)), draws[:, count // 2 :].max(axis=(0, 1))
        outside = np.abs(draws - (low + high) / 2) > 0.6 * (high - low)
        least = min(2 * int(outside.argmin(axis=1).max()), count // 2)
        choices = [least, max(least, count // 4), count // 2]
        worst = [np.sort(wander(watched.draws[:, first:]))[::-1] for first in choices]
        scores = np.array([shares[: 1 + len(shares) // 20].mean() for shares in worst])
        return choices[int(np.argmin(scores * [1, 1.5, 2]))]

    def _is_badly_tuned(self, verdict: Verdict) -> bool:
        """Whether a sampler that tunes itself had far too short a warm-up for that, so had better begin again."""
        if not self._is_as_asked or self.asked.warmup >= self.usual_warmup:
            return False
        slow = self.run.kept == self.run.settings.draws and np.median(verdict.ess) < 50
        return bool(slow or 4 * self.asked.warmup < self.usual_warmup) and self.run.tunes

    def _make_room(self, watched: Watched, discard: int) -> None:
        count = self.run.kept
        step = 1 if discard == count // 2 else 2
        discard += (count - discard) % step
        self.run.thin_out(discard, step)
        self._watched = watched._replace(draws=watched.draws[:, discard + step - 1 :: step])
