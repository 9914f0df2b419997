"""Two checks that a sampler is right: each block against the density, and the whole sweep against the prior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer.util import log_density
from scipy import stats

from macrosvar.errors import SpecificationError
from macrosvar.inference.composition import Position
from macrosvar.inference.derived.sweep import KnowingData
from macrosvar.inference.sites import data_draw, prior_draw
from macrosvar.runtime.compiling import compiled, on_device
from macrosvar.runtime.precision import float64


@dataclass(frozen=True)
class Check:
    """True if ``statistic``, the largest discrepancy (found at ``where``), is within ``limit``."""

    where: str
    statistic: float
    limit: float

    def __bool__(self) -> bool:
        return self.statistic <= self.limit


@float64()
def check_block(
    density: Callable[[Any], None],
    data: Any,
    position: Position,
    name: str,
    distribution: Callable[[Position], Any],
    *,
    seed: int = 0,
) -> Check:
    """Is ``distribution(position)`` the conditional of ``name`` under the NumPyro model ``density(data)``?

    At eight of its draws, its ``log_prob`` must differ from the joint log density by one constant, to within
    a millionth. An error in a conditional moves that difference by far more.
    """
    position = on_device(position)  # NumPyro cannot compare a NumPy value with bounds that are traced

    def gap(key: PRNGKeyArray) -> Float[Array, ""]:
        law = distribution(position)
        value = law.sample(key)
        return jnp.sum(law.log_prob(value)) - log_density(density, (data,), {}, position | {name: value})[0]

    gaps = compiled(lambda keys: lax.map(gap, keys))(jax.random.split(jax.random.key(seed), 8))
    return Check(name, float(np.ptp(np.asarray(gaps))), 1e-6)


@float64()
def check_joint(
    prior: Callable[[PRNGKeyArray], Position],
    simulate: Callable[[PRNGKeyArray, Position], Any],
    sweep: Callable[[Any], SamplingAlgorithm],
    *,
    statistics: Callable[[Position, Any], Mapping[str, Array]] = lambda position, data: position,
    replications: int = 4000,
    sweeps: int = 10,
    seed: int = 0,
    level: float = 1e-3,
) -> Check:
    """Geweke's (2004) joint-distribution test of a whole sweep.

    Each replication starts at ``prior(key)`` and alternates ``data = simulate(key, position)`` with one step
    of ``sweep(data)``. A right sweep leaves the joint distribution unchanged. Replications are independent,
    so first and last states are compared by paired z-tests, on the ranks of every statistic and on their
    squares; no moment need exist. The prior must be proper and must not depend on the simulated data.

    ``level`` is the chance that a right sampler fails, over all statistics together.
    """

    def alternate(position: Position, key: PRNGKeyArray) -> tuple[Position, tuple[Any, Any]]:
        data_key, sweep_key = jax.random.split(key)
        data = simulate(data_key, position)
        algorithm = sweep(data)
        state: Any = algorithm.step(sweep_key, algorithm.init(position, None))[0]
        return state.position, (statistics(position, data), statistics(state.position, data))

    def replicate(key: PRNGKeyArray) -> tuple[Any, Any]:
        keys = jax.random.split(key, sweeps + 1)
        _, (before, after) = lax.scan(alternate, prior(keys[0]), keys[1:])
        return jax.tree.map(lambda path: path[0], before), jax.tree.map(lambda path: path[-1], after)

    keys = jax.random.split(jax.random.key(seed), replications)
    first, last = jax.device_get(compiled(lambda keys: lax.map(replicate, keys))(keys))
    scores = {
        f"{name}{list(index) or ''}": score
        for name in first
        for index, score in np.ndenumerate(_paired_scores(first[name], last[name]))
    }
    worst = max(scores, key=lambda name: scores[name])
    return Check(worst, float(scores[worst]), float(stats.norm.isf(level / (4 * len(scores)))))


@float64()
def check_model(model: Any, **options: Any) -> Check:
    """`check_joint` for a `Model`, with the prior and the data simulated from its own NumPyro density.

    ``model.data`` must be a dict or a NamedTuple, and each observed site must be named after the entry that it
    observes. The other entries, such as regressors, stay fixed. A few dates make the sharpest test, since the prior
    then matters. ``options`` are those of `check_joint`.
    """
    if reason := getattr(model, "_why_not_simulated", None):
        raise SpecificationError(reason)
    data, sweep = on_device(getattr(model.data, "all_observed", model.data)), KnowingData(model.sweep, model.data)

    def simulate(key: PRNGKeyArray, position: Position) -> Any:
        entries, simulated = (
            data if isinstance(data, Mapping) else data._asdict(),
            data_draw(model.density, data, key, position),
        )
        for name, value in simulated.items():
            if name not in entries or np.shape(entries[name]) != value.shape:
                raise SpecificationError(
                    f"The observed site {name!r} gives the shape {value.shape}, and data has no such entry. Name the "
                    "site after the entry that it observes, and give its distribution that entry's shape."
                )
        return {**data, **simulated} if isinstance(data, Mapping) else data._replace(**simulated)

    return check_joint(lambda key: prior_draw(model.density, data, key), simulate, sweep, **options)


def _paired_scores(
    first: Float[np.ndarray, "replication *shape"], last: Float[np.ndarray, "replication *shape"]
) -> Float[np.ndarray, "*shape"]:
    """The larger absolute z-score of location and of spread; infinite where a value is NaN."""
    count = len(first)
    ranks = stats.rankdata(np.concatenate([first, last]), axis=0) / (2 * count) - 0.5
    changes = np.stack([moment[count:] - moment[:count] for moment in (ranks, ranks**2)])
    errors = changes.std(axis=1) / np.sqrt(count)
    scores = np.abs(changes.mean(axis=1)) / np.where(errors == 0, 1, errors)
    return np.asarray(np.nan_to_num(scores.max(axis=0), nan=np.inf))
