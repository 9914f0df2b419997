"""The priors of single parameters, and the unbounded coordinates in which the samplers move them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform
from scipy.special import expit

from macrosvar.errors import SpecificationError, check_number
from macrosvar.runtime.compiling import compiled

_TRUNCATED = (dist.LeftTruncatedDistribution, dist.RightTruncatedDistribution, dist.TwoSidedTruncatedDistribution)
_GRID = np.sinh(np.linspace(-9, 9, 721))

Column = Float[ArrayLike, "parameter 1"]


class AsymmetricT(dist.Distribution):
    """The density proportional to ``t_df((h - loc) / scale) Φ(skew h / scale)`` (Baumeister and Hamilton 2018).

    A positive ``skew`` favours positive values, and a large one comes close to a sign restriction.
    ``log_prob`` leaves out the normalising constant.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "loc": constraints.real,
        "scale": constraints.positive,
        "df": constraints.positive,
        "skew": constraints.real,
    }
    support = constraints.real

    def __init__(self, loc: float, scale: float, df: float, skew: float) -> None:
        self.loc, self.skew = check_number("loc", loc), check_number("skew", skew)
        self.scale, self.df = check_number("scale", scale, above=0), check_number("df", df, above=0)
        super().__init__(validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        return _asymmetric(value, self.loc, self.scale, self.df, self.skew)

    def __repr__(self) -> str:
        return f"AsymmetricT(loc={self.loc}, scale={self.scale}, df={self.df}, skew={self.skew})"


def _asymmetric(value: Any, loc: Any, scale: Any, df: Any, skew: Any) -> Float[Array, "*batch"]:
    return log_ndtr(skew * value / scale) - (df + 1) / 2 * jnp.log1p(((value - loc) / scale) ** 2 / df)


def checked_prior(subject: object, prior: object) -> dist.Distribution:
    """A copy that holds NumPy doubles, or an error unless ``prior`` is a distribution of one real number."""
    if not isinstance(prior, dist.Distribution):
        raise SpecificationError(
            f"The prior of {subject!r} must be a NumPyro distribution, such as StudentT(3, 0, 1), not {prior!r}. "
            "To fix a parameter, write its value in the equation."
        )
    if prior.shape() or prior.support.is_discrete or isinstance(prior, dist.Delta):
        raise SpecificationError(f"The prior of {subject!r} must be a continuous distribution of one number.")
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), prior)


def _peeled(prior: dist.Distribution) -> tuple[Any, Any, Any]:
    """The distribution, shift and factor of which ``prior`` is ``shift + factor * draw``."""
    transforms = prior.transforms if type(prior) is dist.TransformedDistribution else []
    if not transforms or not all(isinstance(transform, AffineTransform) for transform in transforms):
        return prior, 0.0, 1.0
    base, shift, factor = _peeled(prior.base_dist)
    for transform in transforms:
        shift, factor = transform.loc + transform.scale * shift, transform.scale * factor
    return base, shift, factor


def bounds(prior: dist.Distribution) -> tuple[Any, Any]:
    """The ends of the support. NumPyro itself forgets them when a distribution is shifted or scaled."""
    base, shift, factor = _peeled(prior)
    ends = [getattr(base.support, "lower_bound", -np.inf), getattr(base.support, "upper_bound", np.inf)]
    first, second = (shift + factor * end for end in ends)
    xp = jnp if isinstance(first, jax.Array) or isinstance(second, jax.Array) else np
    return xp.minimum(first, second), xp.maximum(first, second)


def log_kernel(prior: dist.Distribution, value: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The log density up to a constant, which for a truncated distribution is slow to compute."""
    low, high = bounds(prior)
    inside = (prior.base_dist if isinstance(prior, _TRUNCATED) else prior).log_prob(value)
    return jnp.where((value < low) | (value > high), -jnp.inf, inside)


def log_kernels(priors: Sequence[dist.Distribution], values: Sequence[Float[Array, " _"]]) -> Float[Array, ""]:
    """The sum of each prior's `log_kernel`. The asymmetric t's take one pass, since each is slow to compile."""
    pairs = list(zip(priors, values, strict=True))
    total = sum((log_kernel(p, value).sum() for p, value in pairs if type(p) is not AsymmetricT), jnp.zeros(()))
    if not (skewed := [(p, value) for p, value in pairs if type(p) is AsymmetricT]):
        return total
    settings = jnp.array([[p.loc, p.scale, p.df, p.skew] for p, _ in skewed])
    spread = np.repeat(np.eye(len(skewed)), [len(value) for _, value in skewed], axis=1)
    return total + _asymmetric(jnp.concatenate([value for _, value in skewed]), *settings.T @ spread).sum()


class Marginals(NamedTuple):
    """Independent priors, as densities of coordinates u that are zero at the prior mode.

    With ``e = exp(u + offset)``, a parameter is ``origin + width * f``, where f is ``e`` if it has one bound,
    ``e / (1 + e)`` if it has two, and ``sinh(u)`` if it has none, which tames a Student t's tails. The
    Jacobians and the Beta kernels are all ``slope * u + bend * log(1 + e or e²)``, so the Student t and Beta
    priors of all parameters take one pass. ``others`` holds any other distribution, and None for the rest.
    """

    ends: Column
    origin: Column
    width: Column
    offset: Column
    slope: Column
    bend: Column
    location: Column
    curvature: Column
    power: Column
    others: tuple[dist.Distribution, ...]

    def constrain(
        self, free: Float[Array, "parameter country"]
    ) -> tuple[Float[Array, "parameter country"], Float[Array, ""]]:
        """The parameters, and the log prior density of ``free`` up to a constant."""
        e = jnp.exp(free + self.offset)
        unbounded = self.ends == 0
        values = self.origin + self.width * jnp.where(unbounded, (e - 1 / e) / 2, e / (1 + (self.ends == 2) * e))
        terms = self.slope * free + self.bend * jnp.log(1 + jnp.where(unbounded, e * e, e))
        terms -= self.power * jnp.log(1 + self.curvature * (values - self.location) ** 2)
        rest = sum(log_kernel(prior, values[i]).sum() for i, prior in enumerate(self.others) if prior is not None)
        return cast(Array, values), terms.sum() + rest


class Curves(NamedTuple):
    """Each prior's density on a grid."""

    values: Float[np.ndarray, "parameter point"]
    density: Float[np.ndarray, "parameter point"]


def marginals(priors: Mapping[str, dist.Distribution]) -> tuple[Marginals, Curves]:
    """The arrays of the parameters' priors."""
    rows, others, curves = zip(*(_lowered(name, prior) for name, prior in priors.items()), strict=True)
    return Marginals._make([*np.array(rows).T[:, :, None], others]), Curves(*np.stack(curves, axis=1))


def _lowered(name: str, prior: dist.Distribution) -> tuple[list[float], Any, Float[np.ndarray, "2 point"]]:
    low, high = map(float, bounds(prior))
    base, shift, factor = _peeled(prior)
    base = base.base_dist if isinstance(base, _TRUNCATED) else base
    location, curvature, power, near, far, other = 0.0, 0.0, 0.0, 1.0, 1.0, None
    if type(base) is dist.StudentT and base.scale > 0 and base.df > 0:
        location, curvature = shift + factor * base.loc, 1 / (base.df * (factor * base.scale) ** 2)
        power = (base.df + 1) / 2
    elif type(base) is dist.Beta and min(base.concentration1, base.concentration0) > 0:
        near, far = (base.concentration1, base.concentration0)[:: 1 if factor > 0 else -1]
    else:
        other = prior

    def kernel(x: Float[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
        if other is not None:
            return np.asarray(_compiled_kernel(other, cast(Array, x)))
        if power:
            return -power * np.log1p(curvature * (x - location) ** 2)
        return (near - 1) * np.log(x - low) + (far - 1) * np.log(high - x)

    curve, centre, spread = _tabulated(name, kernel, low, high)
    ends = int(np.isfinite([low, high]).sum())
    if ends == 2:
        shape = [low, high - low, np.log((centre - low) / (high - centre)), near, -near - far]
    elif ends == 1:
        origin = low if np.isfinite(low) else high
        shape = [origin, centre - origin, 0.0, 1.0, 0.0]
    else:
        shape = [centre, spread, 0.0, -1.0, 1.0]
    return [ends, *shape, location, curvature, power], other, curve


_compiled_kernel = compiled(log_kernel)


@np.errstate(all="ignore")
def _tabulated(
    name: str, kernel: Callable[[np.ndarray], np.ndarray], low: float, high: float
) -> tuple[Float[np.ndarray, "2 point"], float, float]:
    """The density on a grid that closes in on its mass; its mode (the median, if that is at a bound); its spread."""
    middle, reach = 0.0, 1.0 if np.isfinite([low, high]).any() else 1e3
    for _ in range(8):
        u = middle + reach * _GRID
        if np.isfinite([low, high]).all():
            x = low + (high - low) * expit(u)
        else:
            x = low + np.exp(u) if np.isfinite(low) else high - np.exp(-u) if np.isfinite(high) else u
        x = np.clip(x, max(low, -1e100), min(high, 1e100))
        logs = np.where((x > low) & (x < high), kernel(x), -np.inf)
        density = np.nan_to_num(np.exp(logs - np.nanmax(logs, initial=-np.inf)))
        mass = np.cumsum(density * np.gradient(x))
        if not 0 < mass[-1] < np.inf:
            raise SpecificationError(f"The prior of {name!r} has no mass. Check its scale and its bounds.")
        first, middle, third = np.interp([0.25, 0.5, 0.75], mass / mass[-1], u)
        reach = (third - first) / 2
    if np.abs(np.interp([0.25, 0.75], mass / mass[-1], x)).max() > 1e20:
        raise SpecificationError(f"The prior of {name!r} is improper. Use a wide Student t or a Uniform.")
    mode = int(density.argmax())
    centre = x[mode] if 0.02 < mass[mode] / mass[-1] < 0.98 else np.interp(middle, u, x)
    return np.stack([x, density / mass[-1]]), float(centre), float(reach)
