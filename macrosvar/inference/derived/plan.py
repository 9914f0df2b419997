"""Deciding which sites are drawn exactly, from values of the density at several states."""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, UInt32

from macrosvar.errors import SpecificationError, listing, warn
from macrosvar.inference.composition import Position
from macrosvar.inference.derived.density import ATTEMPTS, elementary, reached, scattered, terms
from macrosvar.inference.derived.families import FAMILIES
from macrosvar.inference.keys import typed
from macrosvar.inference.sites import Density
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.freezing import freeze, thaw
from macrosvar.runtime.libraries import Constraint, constraints

# A normal draw of k elements takes k derivatives of the density, which is by then as many as NUTS's longest path.
MOST_NORMAL = 1000
NUTS, DISCRETE = "NUTS", "discrete"

_STATES = 3
_ROUNDING = 1e-10  # of the largest term on a line
_REMEMBERED = 64

State = dict[str, np.ndarray]


class Step(NamedTuple):
    """Sites that move together. ``family`` is a key of `FAMILIES`, `NUTS` or `DISCRETE`."""

    sites: tuple[str, ...]
    family: str
    note: str = ""


class Plan(NamedTuple):
    """``terms`` are those of the density that involve each site. ``trouble`` says why no start was found."""

    steps: tuple[Step, ...]
    shapes: Mapping[str, jax.ShapeDtypeStruct]
    terms: Mapping[str, frozenset[str]]
    real: frozenset[str]
    trouble: str | None


_PLANS: dict[str, Plan] = {}


@contextmanager
def _naming_non_arrays(data: object) -> Iterator[None]:
    """If the density fails, name the entries of ``data`` that look like arrays and are not."""
    try:
        yield
    except TypeError as error:
        entries = data.items() if isinstance(data, Mapping) else ()
        if suspects := [name for name, value in entries if _looks_like_array(value)]:
            raise SpecificationError(
                f"The density failed, perhaps because data holds {listing(suspects)} as a list or a pandas object, "
                f"which JAX does not take for an array. Convert it with np.asarray. {str(error).splitlines()[0]}"
            ) from error
        raise


def _looks_like_array(value: object) -> bool:
    if isinstance(value, list):
        return bool(value) and all(isinstance(leaf, float | int | jax.Array) for leaf in jax.tree.leaves(value))
    return isinstance(value, pd.Series | pd.DataFrame)


def plan_of(density: Density, data: Any, probe: bool = True) -> Plan:
    """The plan for concrete data. Without ``probe`` they may be traced, and every site goes to NUTS."""
    kinds: dict[str, list[str]] = {}

    def begin(data: Any, words: UInt32[Array | np.ndarray, " word"], attempt: Int[Array, ""] | int) -> Position:
        sites = scattered(density, data, typed(words), attempt)
        kinds.update({name: _candidates(site["fn"].support) for name, site in sites.items()})
        return {name: site["value"] for name, site in sites.items()}

    def evaluate(data: Any, position: Position) -> Position:
        return terms(density, data, position)

    with _naming_non_arrays(data):
        shapes = jax.eval_shape(lambda frozen: begin(thaw(frozen), np.zeros(2, np.uint32), 0), freeze(data))
    if not shapes:
        raise SpecificationError("The density has no latent site: call numpyro.sample in it, without obs=.")
    shapes = {name: jax.ShapeDtypeStruct(value.shape, value.dtype) for name, value in shapes.items()}
    trace = jax.make_jaxpr(lambda position, frozen: evaluate(thaw(frozen), position), return_shape=True)
    with _naming_non_arrays(data):
        program, names = trace(shapes, freeze(data))
    involved = {
        site: frozenset(name for name, hit in zip(names, reached(program.jaxpr, i), strict=True) if hit)
        for i, site in enumerate(shapes)
    }
    real = frozenset(name for name, own in kinds.items() if own == ["normal"])
    if not probe:
        return Plan(tuple(_unrecognised(name, own) for name, own in kinds.items()), shapes, involved, real, None)
    key = _digest(f"{program}{kinds}{list(names)}", [*program.consts, *jax.tree.leaves(freeze(data))])
    if key not in _PLANS:
        survey = _Survey(data, compiled(begin), compiled(evaluate), involved)
        if len(_PLANS) >= _REMEMBERED:
            del _PLANS[next(iter(_PLANS))]
        _PLANS[key] = Plan(survey.steps(dict(kinds)), shapes, involved, real, survey.trouble)
    return _PLANS[key]


class _Survey:
    """A few states at which the density is finite, and the test of a family there."""

    def __init__(
        self,
        data: Any,
        begin: Callable[..., Position],
        evaluate: Callable[..., Position],
        involved: Mapping[str, frozenset[str]],
    ) -> None:
        self.data, self.evaluate, self.involved = data, evaluate, involved
        self.states: list[State] = []
        failures: list[set[str]] = []
        for number in range(_STATES * ATTEMPTS):
            words, attempt = np.array([0, number], np.uint32), np.int64(number // _STATES)
            state = {name: np.asarray(value) for name, value in begin(data, words, attempt).items()}
            failures.append({name for name, value in evaluate(data, state).items() if not np.isfinite(value)})
            self.states += [] if failures[-1] else [state]
            if len(self.states) == _STATES:
                break
        worst = sorted(set.intersection(*failures) or failures[0])
        self.trouble = None
        if not self.states:
            self.trouble = (
                f"The log density of {listing(worst)} is not finite at any start that was tried. Look for missing "
                "values in data and for parameters out of range, or define initial(key, data)."
            )

    def steps(self, kinds: Mapping[str, list[str]]) -> tuple[Step, ...]:
        steps: list[Step] = []
        for name, candidates in kinds.items():
            family = next((own for own in candidates if own in FAMILIES and self.fits(own, name)), None)
            if family == "normal":
                steps = self._with_normal(steps, name)
            else:
                steps.append(_unrecognised(name, candidates) if family is None else Step((name,), family))
        return tuple(steps)

    def fits(self, family: str, *sites: str) -> bool:
        """Whether the terms with these sites have the family's form, to rounding, on each of its lines."""
        rng, names = np.random.default_rng(0), sorted(frozenset().union(*(self.involved[site] for site in sites)))
        for state in self.states:
            value, restore = _joined(state, sites)
            for points, functions in FAMILIES[family].lines(rng, value):
                found = [self.evaluate(self.data, state | restore(point)) for point in points]
                if not _explained(np.array([[own[name] for name in names] for own in found]), functions):
                    return False
        return bool(self.states)

    def _with_normal(self, steps: list[Step], name: str) -> list[Step]:
        """Normal sites that share a term are drawn together if they are jointly normal, which mixes far better."""
        size = self._size(name)
        for i, step in enumerate(steps):
            linked = any(self.involved[name] & self.involved[site] for site in step.sites)
            small = size + self._size(*step.sites) <= MOST_NORMAL
            if "normal" in step.family and linked and small and self.fits("normal", *step.sites, name):
                return [*steps[:i], Step((*step.sites, name), "normal"), *steps[i + 1 :]]
        if size > 1 and self.fits("independent normals", name):
            return [*steps, Step((name,), "independent normals")]
        if size <= MOST_NORMAL:
            return [*steps, Step((name,), "normal")]
        note = f"{name} is normal, but its {size:,} elements are more than the {MOST_NORMAL:,} that are drawn exactly"
        warn(f"The site {note}, so NUTS moves it. A block of your own, or several smaller sites, may be quicker.")
        return [*steps, Step((name,), NUTS, note)]

    def _size(self, *sites: str) -> int:
        return sum(self.states[0][site].size for site in sites)


def joined(position: Position, sites: tuple[str, ...]) -> tuple[Array, Callable[[Array], Position]]:
    """One site's value, or several as a vector; and the way back."""
    if len(sites) == 1:
        return position[sites[0]], lambda value: {sites[0]: value}
    return ravel_pytree({site: position[site] for site in sites})


def _joined(state: State, sites: tuple[str, ...]) -> tuple[np.ndarray, Callable[[np.ndarray], State]]:
    """`joined` in NumPy, which compiles nothing."""
    if len(sites) == 1:
        return state[sites[0]], lambda value: {sites[0]: np.asarray(value)}
    ends = np.cumsum([state[site].size for site in sites])[:-1]

    def restore(vector: np.ndarray) -> State:
        return {site: part.reshape(state[site].shape) for site, part in zip(sites, np.split(vector, ends), strict=True)}

    return np.concatenate([state[site].ravel() for site in sites]), restore


def _explained(values: Float[np.ndarray, "point term"], functions: Float[np.ndarray, "point function"]) -> bool:
    if not np.isfinite(values).all():
        return False
    total = values.sum(axis=1)
    left = total - functions @ np.linalg.lstsq(functions, total)[0]
    return bool(np.abs(left).max() <= _ROUNDING * (1 + np.abs(values).max(initial=0)))


def _candidates(support: Constraint) -> list[str]:
    own = elementary(support)
    if own.is_discrete:
        return [DISCRETE]
    if isinstance(own, type(constraints.real)):
        return ["normal"]
    if isinstance(own, type(constraints.positive_definite)):
        return ["inverse Wishart", "Wishart"]
    bound = getattr(own, "lower_bound", None) if isinstance(own, constraints.greater_than) else None
    return ["gamma", "inverse gamma"] if isinstance(bound, int | float) and bound == 0 else []


def _unrecognised(name: str, candidates: list[str]) -> Step:
    return Step((name,), DISCRETE if candidates == [DISCRETE] else NUTS)


def _digest(text: str, arrays: list[Any]) -> str:
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", text).encode())
    for array in arrays:
        is_key = jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
    return digest.hexdigest()
