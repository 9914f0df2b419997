"""A large model solved for its current variables, kept so that further responses need no factorisation.

Solving is most of the cost of a global VAR's responses. One fit at a time keeps its solved draws, at one date.
"""

import weakref
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from macrosvar.kernels.system import LinearSystem
from macrosvar.runtime.memory import held_bytes
from macrosvar.runtime.signatures import is_all_ours
from macrosvar.structure.form import Form, Reads, Values
from macrosvar.structure.systems import LARGE, Systems, When


@dataclass(frozen=True)
class _SolvedForm(Form):
    def reads(self) -> Reads:
        return Reads(("lags", "factor"))

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        return LinearSystem(draw["lags"], jnp.zeros((len(draw["factor"]), 0)), draw["factor"])


@dataclass(frozen=True)
class _Kept:
    when: When
    source: Int[np.ndarray, " draw"]
    systems: Systems


# By the fit's own `Systems`, so that the entry goes when the fit does.
_KEPT: weakref.WeakKeyDictionary[Systems, _Kept] = weakref.WeakKeyDictionary()


def solved(systems: Systems, when: When, source: Int[np.ndarray, " draw"]) -> tuple[Systems, Int[np.ndarray, " draw"]]:
    """Systems with the same responses to their innovations as these draws, and where each draw is among them.

    They are the draws themselves if the model is small or has nothing to solve, if keeping them takes too much room,
    or if the form is a user's, which may be edited.
    """
    structure, kept = systems.structure, _KEPT.get(systems)
    if kept is None or kept.when != when or not np.isin(source, kept.source).all():
        n, distinct = len(structure.variables), np.unique(source)
        floats = (structure.lags + 1) * n * n
        worth_it = n >= LARGE and not structure.shocks and 16 * floats * len(distinct) <= held_bytes()
        if not worth_it or not is_all_ours(structure.form) or systems.has_plain_errors:
            return systems.at(when), source
        _KEPT.clear()
        draws = systems.at(when).map(_solve, distinct, floats=floats)
        _KEPT[systems] = kept = _Kept(
            when, distinct, Systems(replace(structure, form=_SolvedForm(), constants={}), draws)
        )
    return kept.systems, np.searchsorted(kept.source, source)


def _solve(system: LinearSystem) -> dict[str, Float[Array, "*lag variable column"]]:
    inverse = system.solver()(jnp.eye(len(system.factor)))
    return {"lags": inverse @ system.lags, "factor": inverse @ system.factor}
