"""NumPyro sites made from plain functions, and draws from a density's prior and likelihood."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from macrosvar.errors import CannotDraw, SpecificationError, listing
from macrosvar.inference.composition import Position
from macrosvar.runtime.importing import Deferred
from macrosvar.runtime.libraries import Constraint, distributions, handlers, numpyro

if TYPE_CHECKING:
    from macrosvar.inference.laws import Law as Law
    from macrosvar.inference.laws import OfDrawnSites
else:
    Law, OfDrawnSites = (Deferred("macrosvar.inference.laws", name) for name in ("Law", "OfDrawnSites"))

Density = Callable[[Any], None]
Site = dict[str, Any]  # a NumPyro message


def joint_sites(
    name: str,
    centres: Mapping[str, ArrayLike],
    supports: Mapping[str, Constraint],
    density: Callable[[Position], Float[Array, ""]],
    draw: Callable[[PRNGKeyArray], Mapping[str, Array]] | str,
) -> Position:
    """Sites shaped as ``centres`` that have one density, the factor ``name``, and are drawn together."""
    drawn: Position = {}
    asked = []

    def part(entry: str) -> Callable[[PRNGKeyArray], Array] | str:
        def one(key: PRNGKeyArray) -> Array:
            if not drawn:
                drawn.update(draw(key))  # type: ignore[operator]
            asked.append(entry)
            return drawn[entry]

        return draw if isinstance(draw, str) else one

    laws = [Law(entry, jnp.shape(at), supports[entry], None, part(entry), at) for entry, at in centres.items()]
    values = {law.name: jnp.asarray(numpyro.sample(law.name, law)) for law in laws}
    if asked and (given := [entry for entry in values if entry not in asked]):
        raise CannotDraw(f"{listing(asked)} cannot be drawn given {listing(given)}. Give all of them, or none.")
    unit = OfDrawnSites(density(values))
    numpyro.sample(name, unit, obs=unit.sample(None), infer={"is_auxiliary": True})
    return values


class _Question(dict[str, Any]):
    """A message that NumPyro's ``trace`` takes to have no name, and so does not record."""

    def __contains__(self, key: object) -> bool:
        return key != "name" and super().__contains__(key)


def supplied(name: str) -> Array | None:
    """The value that NumPyro's ``substitute`` holds for a name, as it does under ``Predictive``, without a site."""
    empty: Site = {"args": (), "kwargs": {}, "value": None, "scale": None, "cond_indep_stack": []}
    value = numpyro.primitives.apply_stack(_Question(empty, type="param", name=name, fn=lambda: None))["value"]
    return None if value is None else jnp.asarray(value)


def latent_sites(trace: Mapping[str, Site]) -> dict[str, Site]:
    return {name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}


def traced(density: Density, data: Any, position: Position) -> dict[str, Site]:
    """The density's sites at a position, or an error if that lacks a latent one."""

    def value(site: Site) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["name"] not in position:
            raise SpecificationError(f"{site['name']!r} must be both in the position and sampled in the density.")
        return position[site["name"]]

    return dict(handlers.trace(handlers.substitute(density, substitute_fn=value)).get_trace(data))


def prior_draw(density: Density, data: Any, key: PRNGKeyArray) -> Position:
    """The latent sites, each drawn given those before it. A factor named ``y`` is taken for the likelihood."""

    def check(site: Site) -> None:
        if site["type"] == "sample" and not (site["name"] == "y" and site["is_observed"]):
            _require_drawable(site)

    trace = handlers.trace(handlers.seed(handlers.substitute(density, substitute_fn=check), key)).get_trace(data)
    return {name: site["value"] for name, site in latent_sites(trace).items()}


def data_draw(density: Density, data: Any, key: PRNGKeyArray, position: Position) -> Position:
    """New values of the observed sites, given the position."""
    generative = handlers.substitute(handlers.uncondition(handlers.seed(density, key)), position)
    sites = {name: site for name, site in handlers.trace(generative).get_trace(data).items() if "infer" in site}
    observed = {name: site for name, site in sites.items() if "was_observed" in site["infer"]}
    for site in observed.values():
        _require_drawable(site)
    return {name: site["value"] for name, site in observed.items() if not isinstance(site["fn"], distributions.Unit)}


def _require_drawable(site: Site) -> None:
    law = site["fn"]
    while hasattr(law, "base_dist"):
        law = law.base_dist
    if isinstance(law, distributions.ImproperUniform | distributions.Unit) and not isinstance(law, (Law, OfDrawnSites)):
        raise CannotDraw(
            f"{site['name']!r} is a factor or a flat site, which cannot be simulated. The prior may be improper. "
            "If not, write the density with distributions, or give check_joint a prior and a simulator."
        )
