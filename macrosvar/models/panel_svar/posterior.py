"""The posterior of A and the global shocks with the rest integrated out, and the rest given those two.

A position holds ``free``, the parameters in the coordinates of `Marginals`, and ``global_shocks``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions import constraints

from macrosvar.inference.blocks import Target
from macrosvar.inference.composition import Position, gibbs
from macrosvar.inference.hamiltonian import nuts
from macrosvar.kernels import random
from macrosvar.models.panel_svar.contemporaneous import Contemporaneous
from macrosvar.models.panel_svar.jumps import jumps
from macrosvar.models.panel_svar.layout import Layout
from macrosvar.models.panel_svar.marginals import Marginals
from macrosvar.models.panel_svar.regressions import ConditionalPrior, Regressions

Free = Float[Array, "parameter country"]
ByEquation = Float[Array, "country equation"]

_START_SPREAD = 0.3


class StructuralData(NamedTuple):
    """``orientation`` is the sign of det A at the prior mode, and ``anchor`` the country that signs global shocks."""

    layout: Layout
    priors: tuple[dist.Distribution, ...]
    marginals: Marginals
    beliefs: tuple[dist.Distribution, ...]
    weights: Float[Any, "country partner series"] | None
    prior: ConditionalPrior
    regressions: Regressions
    orientation: Float[Array, ""] | float = 1.0
    anchor: int = 0

    def at(self, values: Float[Array, "parameter country"]) -> Contemporaneous:
        return Contemporaneous(self.layout, values, self.weights, self.orientation)

    @property
    def dates(self) -> Any:
        """T, the number of dates in the likelihood."""
        return self.regressions.observed.sum()


class Projection(NamedTuple):
    """A global shock u as a further regressor: ``Q'u``; u times the residuals of Z; and ``u'u - |Q'u|² + 1/V``."""

    fitted: Float[Array, "country shock regressor"]
    cross: Float[Array, "country shock width"]
    precision: Float[Array, "country shock"]


class Conditional(NamedTuple):
    """Given A and the global shocks: ``1/d ~ Gamma(shape, rate)`` and ``χ ~ N(loading, d / precision)``."""

    prior_rate: ByEquation
    shape: Float[Array, ""]
    rate: ByEquation
    loading: Float[Array, "country shock"]


def project(data: StructuralData, shocks: Float[Array, "date shock"]) -> Projection | None:
    if not data.layout.shared:
        return None
    basis, k = data.regressions.basis, data.regressions.spread.shape[-1]
    # On a CPU, a matrix-vector product for each shock is three times as fast as one product with a narrow matrix.
    each = [basis[g % len(basis)].reshape(-1, len(shocks)) @ shocks[:, g] for g in range(shocks.shape[1])]
    products = jnp.stack([product.reshape(len(basis[0]), -1) for product in each], axis=1)
    fitted, cross = products[:, :, :k], products[:, :, k:]
    unexplained = (data.regressions.observed[:, None] * shocks**2).sum(axis=0) - (fitted**2).sum(axis=2)
    return Projection(fitted, cross, unexplained + 1 / data.prior.loading_variance)


def of_shared(data: StructuralData, values: Float[Array, "country equation ..."]) -> Float[Array, "country shock ..."]:
    return jnp.stack([values[:, equation] for equation in data.layout.shared], axis=1)


def _to_equations(data: StructuralData, values: Float[Array, "country shock"]) -> ByEquation:
    return (values[:, :, None] * data.layout.selection).sum(axis=1)


def _halves(
    matrices: Float[Array, "2 country equation width width"], rows: Float[Array, "country equation width"]
) -> Float[Array, "2 country equation width"]:
    """``Mv``. On a CPU a product is several times as fast as a large sum, and a sum as fast as a small product."""
    if matrices.size < 1000:
        return (matrices * rows[:, :, None]).sum(axis=-1)
    return jnp.einsum("scjkl,scjl->scjk", matrices, jnp.broadcast_to(rows, matrices.shape[:-1]))


@jax.custom_jvp
def _quadratic_forms(
    matrices: Float[Array, "2 country equation width width"], rows: Float[Array, "country equation width"]
) -> Float[Array, "2 country equation"]:
    """``v'Mv`` for symmetric M, whose derivative reuses ``Mv``."""
    return (_halves(matrices, rows) * rows).sum(axis=-1)


@_quadratic_forms.defjvp
def _quadratic_forms_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    half = _halves(*primals)
    return (half * primals[1]).sum(axis=-1), 2 * (half * tangents[1]).sum(axis=-1)


def conditional(
    data: StructuralData, rows: Float[Array, "country equation width"], projection: Projection | None
) -> Conditional:
    """Equations C.5 and C.6. A global shock takes a rank-one term off each ζ."""
    prior_rate, squares = _quadratic_forms(data.regressions.squares, rows)
    loading = jnp.zeros((len(rows), 0))
    if projection is not None:
        loading = (projection.cross * of_shared(data, rows)).sum(axis=2) / projection.precision
        squares -= _to_equations(data, loading**2 * projection.precision)
    return Conditional(prior_rate, data.prior.shape + data.dates / 2, prior_rate + squares / 2, loading)


def parameter_terms(
    data: StructuralData, free: Free, projection: Projection | None
) -> tuple[Float[Array, ""], Float[Array, "country equation width"], Conditional]:
    """`log_parameters`, with the equations' coefficients and the conditional that it rests on."""
    values, log_prior = data.marginals.constrain(free)
    a = data.at(values)
    given = conditional(data, a.rows, projection)
    variances = data.prior.shape * jnp.log(given.prior_rate) - given.shape * jnp.log(given.rate)
    return log_prior + a.log_beliefs(data.beliefs) + data.dates * a.log_determinant + variances.sum(), a.rows, given


def log_parameters(data: StructuralData, free: Free, projection: Projection | None) -> Float[Array, ""]:
    """The log density of the parameters given the global shocks (C.4), up to a constant."""
    return parameter_terms(data, free, projection)[0]


def log_collapsed(data: StructuralData, position: Position) -> Float[Array, ""]:
    """The log density of the parameters and the global shocks, up to a constant."""
    shocks = position["global_shocks"]
    projection = project(data, shocks)
    volume = 0.0 if projection is None else jnp.log(projection.precision).sum()
    return log_parameters(data, position["free"], projection) - (volume + (shocks**2).sum()) / 2


class Rest(NamedTuple):
    """What is integrated out."""

    variances: ByEquation
    coefficients: Float[Array, "country equation regressor"]
    loadings: Float[Array, "country shock"]


def draw_rest(
    key: PRNGKeyArray, data: StructuralData, rows: Float[Array, "country equation width"], projection: Projection | None
) -> Rest:
    """d, then the loading given d, then the lag coefficients given both."""
    variance_key, loading_key, lag_key = jax.random.split(key, 3)
    given = conditional(data, rows, projection)
    variances = given.rate / random.gamma(variance_key, jnp.full(given.rate.shape, given.shape))
    whitened = jnp.einsum("cjkw,cjw->cjk", data.regressions.fitted, rows)
    whitened += jnp.sqrt(variances)[:, :, None] * random.normal(lag_key, whitened.shape)
    loadings = given.loading
    if projection is not None:
        sd = jnp.sqrt(of_shared(data, variances) / projection.precision)
        loadings += sd * random.normal(loading_key, sd.shape)
        whitened -= jnp.einsum("cgk,gj->cjk", projection.fitted * loadings[:, :, None], data.layout.selection)
    return Rest(variances, jnp.einsum("cjkl,cjl->cjk", data.regressions.spread, whitened), loadings)


def errors(
    data: StructuralData,
    rows: Float[Array, "country equation width"],
    coefficients: Float[Array, "country equation regressor"],
) -> Float[Array, "country equation date"]:
    """``A y_t - B x_{t-1}``."""
    return (
        rows[:, :, : data.layout.current] @ data.regressions.current.mT - coefficients @ data.regressions.regressors.mT
    )


def allowed(data: StructuralData, free: Free) -> Bool[Array, ""]:
    """Whether a chain may start here: the prior admits it, and det A has the sign that it has at the prior mode."""
    a = data.at(data.marginals.constrain(free)[0])
    return (a.sign > 0) & jnp.isfinite(a.log_beliefs(data.beliefs) + a.log_determinant)


def initial(key: PRNGKeyArray, data: StructuralData) -> Position:
    """Near the prior mode, and on its side of det A = 0, which the likelihood lets no trajectory cross."""
    free_key, shock_key = jax.random.split(key)
    (count, dates, _), layout = data.regressions.current.shape, data.layout
    free = _START_SPREAD * (2 * random.uniform(free_key, (len(layout.parameters), count)) - 1)
    shocks = random.normal(shock_key, (dates, len(layout.shared)))
    return {"free": jnp.where(allowed(data, free), free, 0), "global_shocks": shocks}


def sweep(data: StructuralData) -> SamplingAlgorithm:
    """NUTS on the parameters and the global shocks together. One economy has few enough for `jumps` as well."""
    moved = ("free", "global_shocks") if data.layout.shared else ("free",)
    target = Target(dict.fromkeys(moved, constraints.real), lambda position: log_collapsed(data, position))
    if data.layout.countries:
        return gibbs(nuts=nuts(target))
    return gibbs(nuts=nuts(target, metric="dense"), jumps=jumps(lambda free: log_parameters(data, free, None)))


def record(key: PRNGKeyArray, position: Position, data: StructuralData) -> Position:
    """The parameters, A, and a draw of the rest. Global shocks are signed by the anchor's loading."""
    layout, shocks = data.layout, position["global_shocks"]
    a, projection = data.at(data.marginals.constrain(position["free"])[0]), project(data, shocks)
    rest = draw_rest(key, data, a.rows, projection)
    draw = {name: a[name] for name in layout.parameters} | {
        "A": a.matrix,
        "lag_coefficients": rest.coefficients.reshape(len(a.matrix), -1),
        "variances": rest.variances.ravel(),
    }
    if projection is None:
        return draw
    # The density of χ/√d at zero given A and the global shocks, with d integrated out, over its prior density.
    given = conditional(data, a.rows, projection)
    gain = given.loading**2 * projection.precision / (2 * of_shared(data, given.rate))
    ratio = jnp.log(projection.precision * data.prior.loading_variance) / 2 - given.shape * jnp.log1p(gain)
    signs = jnp.where(rest.loadings[data.anchor] < 0, -1, 1)
    return draw | {"loadings": rest.loadings * signs, "global_shocks": shocks * signs, "log_null_ratio": ratio}


def density(data: StructuralData) -> None:
    """The joint density (C.3 and the likelihood), with nothing integrated out. Its sites are what `record` names."""
    layout, prior, (count, dates, current) = data.layout, data.prior, data.regressions.current.shape
    shape = (count,) if layout.countries else ()
    sites = [numpyro.sample(name, p.expand(shape)) for name, p in zip(layout.parameters, data.priors, strict=True)]
    a = data.at(jnp.stack(sites).reshape(-1, count))
    numpyro.factor("beliefs", a.log_beliefs(data.beliefs))

    own = a.rows[:, :, :current]
    rate = prior.shape * jnp.einsum("cjk,ckl,cjl->cj", own, prior.covariance, own)
    sd = jnp.sqrt(numpyro.sample("variances", dist.InverseGamma(prior.shape, rate.ravel()))).reshape(count, -1, 1)
    mean, spread = own @ prior.mean.mT, sd * prior.sd[:, None]
    if prior.given is not None:
        mean = jnp.where(prior.given.replaced, prior.given.values, mean)
    flat = rate.size, mean.shape[2]
    drawn = numpyro.sample("lag_coefficients", dist.Normal(mean.reshape(flat), spread.reshape(flat)))
    coefficients = jnp.reshape(drawn, mean.shape)
    left, right = prior.statements
    gaps = jnp.einsum("jqk,cjk->cjq", left, coefficients[:, :, : left.shape[2]])
    gaps -= jnp.einsum("jqw,cjw->cjq", right, a.rows)
    numpyro.factor("lag_priors", -jnp.sum((gaps / sd) ** 2) / 2)

    domestic = errors(data, a.rows, coefficients)
    if layout.shared:
        scale = sd[:, np.array(layout.shared), 0] * jnp.sqrt(prior.loading_variance)
        loadings = numpyro.sample("loadings", dist.Normal(0.0, scale))
        shocks = numpyro.sample("global_shocks", dist.Normal().expand((dates, len(layout.shared))))
        domestic -= jnp.einsum("cg,gj,tg->cjt", loadings, layout.selection, shocks)
    likelihood = dist.Normal(0.0, sd).log_prob(domestic).sum(axis=(0, 1)) + jnp.linalg.slogdet(a.matrix)[1]
    numpyro.factor("y", data.regressions.observed @ likelihood)
