"""Narrative restrictions and their importance weights (Antolín-Díaz and Rubio-Ramírez 2018)."""

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from macrosvar.data.dates import Date, locate
from macrosvar.errors import ConvergenceWarning, SpecificationError, check_choice, warn
from macrosvar.identification.conditions import Condition, OnContribution, OnDates, Story, holds
from macrosvar.identification.restrictions import Restriction, Sign, parse_sign
from macrosvar.identification.search.plan import Plan
from macrosvar.inference.keys import typed
from macrosvar.kernels import random
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Label, as_label
from macrosvar.structure.laws import ScaledForm, dof_of, scales_of, student_scales
from macrosvar.structure.systems import History, Systems

# Whether the shock adds more or less, and whether than all the others together.
_CONTRIBUTIONS = {"largest": (1, False), "overwhelming": (1, True), "smallest": (-1, False), "negligible": (-1, True)}
_SIMULATIONS = 1000
_MOST_CAPPED = 0.05  # of all the weight


class Narrative(Restriction):
    """What history says of the shock at a date: its sign, its part in a variable's forecast error, or both.

    Parameters
    ----------
    date
        One date, or the ``(first, last)`` dates of an episode, as a pair or a slice.
    sign
        ``"+"`` or ``"-"``: the shock's sign at the date, or at every date of the episode.
    variable
        The variable whose unexpected change, from before the first date to the last, the shock explains.
    contribution
        In absolute value the shock's contribution is the ``"largest"`` or ``"smallest"`` of any one shock (the
        paper's type A), or ``"overwhelming"`` or ``"negligible"``: more or less than the sum of all the others'
        (type B). Shocks of its block that have no restrictions count one by one, and all other innovations as one.
    """

    def __init__(
        self,
        date: Date | tuple[Date, Date] | slice,
        sign: Sign | None = None,
        *,
        variable: Label | None = None,
        contribution: Literal["largest", "overwhelming", "smallest", "negligible"] = "largest",
    ) -> None:
        check_choice("contribution", contribution, _CONTRIBUTIONS)
        if variable is None and (sign is None or contribution != "largest"):
            raise SpecificationError("Narrative needs the shock's sign, or the variable that it contributes to.")
        if isinstance(date, slice) and date.step is None and date.start is not None and date.stop is not None:
            date = date.start, date.stop
        if isinstance(date, list | slice | set) or (isinstance(date, tuple) and len(date) != 2):
            raise SpecificationError(f"Narrative takes one date or a (first, last) pair, not {date!r}.")
        self.date, self.sign = date, None if sign is None else parse_sign(sign)
        if self.sign == 0:
            raise SpecificationError('A shock\'s sign at a date is "+" or "-".')
        self.variable, self.contribution = None if variable is None else as_label(variable), contribution

    def __repr__(self) -> str:
        sign = "" if self.sign is None else f", {'+' if self.sign > 0 else '-'!r}"
        part = "" if self.variable is None else f", variable={self.variable!r}, contribution={self.contribution!r}"
        return f"Narrative({self.date!r}{sign}{part})"

    def conditions(self, structure: Structure) -> Sequence[Condition]:
        first, last = (
            locate(structure.dates, d) for d in (self.date if isinstance(self.date, tuple) else [self.date] * 2)
        )
        if last < first:
            raise SpecificationError(f"The episode of {self!r} ends before it begins.")
        dates = tuple(range(first, last + 1))
        if (structure.date_weights[first : last + 1] == 0).any():
            raise SpecificationError(f"{self!r} is at a date that the model gives no weight. Remove one or the other.")
        found: list[Condition] = [] if self.sign is None else [OnDates(self.sign, repr(self), dates)]
        if self.variable is not None:
            sign, together = _CONTRIBUTIONS[self.contribution]
            found.append(OnContribution(sign, repr(self), dates, structure.variables.position(self.variable), together))
        return found

    def claims(self) -> dict[str, int]:
        return {} if self.sign is None else {f"its value at {self.date}": self.sign}


class Tally:
    """How much of the narrative weight lies with candidates for which no simulation passed, so that it is capped."""

    def __init__(self) -> None:
        self.capped = self.whole = 0.0

    def report(self) -> None:
        if self.capped > _MOST_CAPPED * self.whole:
            warn(
                f"{self.capped / self.whole:.0%} of the narrative weight is on draws under which the episode has a "
                f"chance below 1 in {_SIMULATIONS:,}. Their weights are capped there, so they count for too little. "
                'Use contribution="largest", or a shorter episode.',
                ConvergenceWarning,
            )


def narrative_log_weights(
    plan: Plan,
    systems: Systems,
    story: Story,
    source: Int[np.ndarray, " candidate"],
    directions: Float[np.ndarray, "candidate innovation shock"],
    rng: np.random.Generator,
    tally: Tally | None = None,
) -> Float[np.ndarray, " candidate"]:
    """Minus the log probability that new shocks meet the narrative restrictions, up to a constant.

    A date of weight w has shocks of variance 1/w, which is the same as standard ones with larger effects.
    """
    roots, dof = np.sqrt(systems.structure.date_weights)[:, None], None
    if isinstance(systems.structure.form, ScaledForm):
        scales, dof = systems.at("history").map(_law, source)
        roots = roots / scales[..., None]
    effects = {
        (variable, first, last): np.asarray(values)[source] / roots[..., first : last + 1, :]
        for (variable, first, last), values in story.effects.items()
    }
    seeds = rng.integers(2**32, size=(len(source), 2), dtype=np.uint32)
    floats = 3 * _SIMULATIONS * directions.shape[1] * len(plan.dates)
    logs, capped = systems.map(_log_weight, source, (directions, effects, seeds, dof), (plan,), floats=floats)
    if tally is not None:
        tally.capped, tally.whole = tally.capped + np.exp(logs[capped]).sum(), tally.whole + np.exp(logs).sum()
    return np.asarray(logs)


def _law(history: History) -> tuple[Float[Array, " date"], Float[Array, ""] | None]:
    return scales_of(history), dof_of(history)


def _log_weight(
    system: LinearSystem,
    directions: Float[Array, "innovation shock"],
    effects: dict[tuple[int, int, int], Float[Array, "date innovation"]],
    seed: UInt32[Array, "2"],
    dof: Float[Array, ""] | None,
    plan: Plan,
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log weight, and whether an episode never passed. Signs have a constant probability, so they are imposed.

    Episodes that share no date are independent and are counted apart. With s passes in m simulations,
    ``(m + 1) / (s + 1)`` has mean ``(1 - (1 - ω)^(m+1)) / ω``, so it is all but unbiased for the weight 1/ω.
    """
    key = typed(seed)
    normal = random.normal(key, (len(plan.dates), len(directions), _SIMULATIONS))
    scales = 1.0 if dof is None else student_scales(random.fold_in(key, 0), dof, (len(plan.dates), 1, _SIMULATIONS))
    noise = dict(zip(plan.dates, normal * scales, strict=True))
    listed = [(j, c) for j, column in enumerate(plan.columns) for c in column.signs if isinstance(c, OnDates)]
    for j, condition in listed:
        for date in () if isinstance(condition, OnContribution) else condition.dates:
            shock = directions[:, j] @ noise[date]
            noise[date] += directions[:, j, None] * (condition.sign * jnp.abs(shock) - shock)

    passes: list[Array] = []
    reach = -1
    for j, condition in sorted(listed, key=lambda item: item[1].dates):
        if isinstance(condition, OnContribution):
            own = effects[condition.episode] / jnp.linalg.norm(effects[condition.episode])
            drawn = jnp.stack([noise[date] for date in condition.dates])
            parts = ((own @ directions)[:, :, None] * (directions.T @ drawn)).sum(axis=0)
            passed = holds(condition.compare(parts, (own[:, :, None] * drawn).sum(axis=(0, 1)), j))
            passes.append(passed & passes.pop() if condition.dates[0] <= reach else passed)
            reach = max(reach, condition.dates[-1])
    counts = jnp.stack(passes).sum(axis=1)
    return jnp.log((_SIMULATIONS + 1) / (counts + 1)).sum(), (counts == 0).any()
