"""`StructuralEquations`: what the user writes."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform

from macrosvar.errors import SpecificationError, check_choice, check_number, unknown
from macrosvar.models.panel_svar.expressions import names, parse, sides
from macrosvar.models.panel_svar.marginals import AsymmetricT, checked_prior
from macrosvar.runtime.precision import float64

Subject = str | Callable[[Any], Any]


class StructuralEquations:
    """The rows of A in ``A y_t = B x_{t-1} + u_t``, with what is believed about them (Baumeister and Hamilton).

    Every equation also has lags of all variables, and a shock that bears its name. In a panel each country
    has its own value of each parameter.

    Parameters
    ----------
    equations
        Text by name, as in ``{"policy": "r = (1 - rho) * (psi * pi + phi * foreign(r))"}``. It is linear in
        the series and their ``foreign`` averages. A coefficient is any expression of parameters, with
        ``exp``, ``log``, ``sqrt`` and ``abs``. A name with spaces or signs goes in backticks.
    priors
        A NumPyro distribution for each parameter. Any other key is a function of A, whose density multiplies
        the prior. As text it may use parameters, ``impact(series, equation)`` (the effect at home of a unit
        shock, so one factor for each country) and ``det(A)`` (signed to be positive at the prior mode). As a
        JAX function it gets an object with ``[parameter]``, ``impact(series, equation)``,
        ``coefficient(equation, series)``, ``determinant`` and ``matrix``, and labels may be
        ``(country, name)`` pairs.
    lag_priors
        For an equation, statements about its lag coefficients, each with a variance (times that of the shock):
        ``{"policy": {"lag(r, 1) = rho": 0.1}}``. ``lags(r)`` is the sum over all lags, ``lag(foreign(r), 2)``
        is a foreign one, and ``other_lags`` is each coefficient that no other statement names.
    """

    def __init__(
        self,
        equations: Mapping[str, str],
        priors: Mapping[Any, dist.Distribution],
        lag_priors: Mapping[str, Mapping[str, float]] | None = None,
    ) -> None:
        self.equations: dict[str, str] = _table("equations", equations)
        if not self.equations or not all(isinstance(name, str) and name for name in self.equations):
            raise SpecificationError("Give each equation a name, as in {'demand': 'q = beta * p'}.")
        used = _names_in(self.equations, {})
        self.priors: dict[Subject, dist.Distribution] = {}
        for subject, prior in _table("priors", priors).items():
            if not (isinstance(subject, str) or callable(subject)):
                raise SpecificationError(f"A prior is on a parameter, an expression or a function, not {subject!r}.")
            self.priors[subject] = checked_prior(subject, prior)
        self.lag_priors: dict[str, dict[str, float]] = {}
        for name, statements in _table("lag_priors", lag_priors).items():
            check_choice("equation", name, self.equations)
            self.lag_priors[name] = {
                text: check_number(f"The variance of {text!r}", variance, above=0)
                for text, variance in _table(f"lag_priors[{name!r}]", statements).items()
            }
        used |= _names_in({}, self.lag_priors)
        for name in self.parameters:
            if name not in used:
                raise unknown("parameter in priors:", name, sorted(used))

    @classmethod
    @float64()
    def open_economy(
        cls,
        output: str = "output_gap",
        inflation: str = "inflation",
        rate: str = "rate",
        exchange_rate: str = "reer_growth",
        *,
        channel: str | None = None,
        smoothing: Literal["rate", "all"] = "rate",
        smoothing_variance: float = 0.1,
        foreign_channel: bool = True,
    ) -> "StructuralEquations":
        """The supply, demand, policy and exchange equations of Camehl and von Schweinitz (2023), with their priors.

        Parameters
        ----------
        output, inflation, rate, exchange_rate
            The names of the output gap, inflation, the policy rate and real depreciation, all in percent.
        channel
            A fifth series. It enters each equation with its foreign average, and has an equation, ``"channel"``.
            A policy shock is then believed to raise the rate and lower the other four series.
        smoothing
            ``"rate"`` centres the rule's first lag of the rate on ``rho``, as the appendix does. ``"all"``
            also centres the rule's other lag coefficients on zero, as the main text does.
        foreign_channel
            Whether the channel's own equation holds its foreign average, with the coefficient ``gamma_xstar``. The
            paper's does not. A channel that moves together across countries, as share prices do, then takes over
            the equation of supply or of demand, which gives the posterior two modes that no chain passes between.
        """
        check_choice("smoothing", smoothing, ("rate", "all"))
        y, pi, r, s, x = (_quoted(name) for name in (output, inflation, rate, exchange_rate, channel or "x"))
        beta = dist.Beta(2.6, 2.6)
        equations = {
            "supply": f"{y} = alpha_pi * {pi} + alpha_s * {s}",
            "demand": f"{y} = beta_r * {r} + beta_pi * {pi} + beta_s * {s} + beta_ystar * foreign({y})",
            "policy": f"{r} = (1 - rho) * (psi_pi * {pi} + psi_y * {y} + psi_s * ({s} - foreign({pi})))",
            "exchange": f"{s} = theta_y * ({y} - foreign({y})) + theta_sstar * foreign({s})",
        }
        ratio = f"impact({y}, policy) / impact({r}, policy)"
        priors = {
            "alpha_pi": _student(2, low=0.0),
            "alpha_s": _student(-0.5),
            "beta_r": _student(-1, high=0.0),
            "beta_pi": _student(0.75),
            "beta_s": _student(0.2),
            "beta_ystar": _student(0.5, low=0.0),
            "psi_pi": _student(1.5, low=0.0),
            "psi_y": _student(0.5, low=0.0),
            "psi_s": _student(0),
            "rho": beta,
            "theta_y": _student(1),
            "theta_sstar": dist.TransformedDistribution(beta, AffineTransform(-1.0, 1.0)),
            ratio: AsymmetricT(-0.3, 0.5, 3, -2),
            f"impact({y}, supply)": AsymmetricT(0.3, 0.5, 3, 2),
            "det(A)": AsymmetricT(2, 40, 3, 10),
        }
        statements = [f"lag({r}, 1) = rho", *["other_lags = 0"] * (smoothing == "all")]
        baseline = cls(equations, priors, {"policy": dict.fromkeys(statements, smoothing_variance)})
        if channel is None:
            return baseline

        stems = {"supply": "alpha", "demand": "beta", "policy": "psi", "exchange": "theta"}
        added = {name: f"+ {stem}_x * {x} + {stem}_xstar * foreign({x})" for name, stem in stems.items()}
        added["policy"] = f"+ (1 - rho) * ({added['policy'][2:]})"
        terms = {"y": y, "pi": pi, "r": r, "s": s, "ystar": f"foreign({y})"}
        terms |= {"pistar": f"foreign({pi})", "rstar": f"foreign({r})"}
        terms |= {"xstar": f"foreign({x})"} if foreign_channel else {}
        added["channel"] = f"{x} = " + " + ".join(f"gamma_{name} * {term}" for name, term in terms.items())
        new = [f"{stem}_{end}" for stem in stems.values() for end in ("x", "xstar")] + [f"gamma_{n}" for n in terms]
        signs = {f"impact({name}, policy)": AsymmetricT(0, 1, 3, 20 if name == r else -20) for name in (r, y, pi, s, x)}
        return baseline.amend(added, dict.fromkeys(new, dist.StudentT(3.0, 0.0, 1.0)) | signs | {ratio: None})

    def amend(
        self,
        equations: Mapping[str, str | None] | None = None,
        priors: Mapping[Any, dist.Distribution | None] | None = None,
        lag_priors: Mapping[str, Mapping[str, float] | None] | None = None,
    ) -> "StructuralEquations":
        """A copy with entries added or replaced, or removed where the value is None.

        Text that starts with ``+`` or ``-`` and has no ``=`` is added to the right side of that equation.
        A parameter that is no longer used loses its prior.
        """
        changes = _table("equations", equations)
        for name, text in changes.items():
            if isinstance(text, str) and text.lstrip().startswith(("+", "-")) and "=" not in text:
                check_choice("equation", name, self.equations)
                changes[name] = f"{self.equations[name]} {text.strip()}"
        written = _merged("equation", self.equations, changes)
        kept = {name: value for name, value in self.lag_priors.items() if name in written}
        statements = _merged("equation with lag priors", kept, _table("lag_priors", lag_priors))
        dropped = set(self.parameters) - _names_in(written, statements)
        spelling = {parse(subject): subject for subject in self.priors if isinstance(subject, str)}
        given = {
            spelling.get(parse(subject), subject) if isinstance(subject, str) else subject: prior
            for subject, prior in _table("priors", priors).items()
        }
        merged = _merged("prior", self.priors, given)
        unused = {spelling["name", name] for name in dropped}
        return StructuralEquations(written, {key: p for key, p in merged.items() if key not in unused}, statements)

    @property
    def parameters(self) -> dict[str, dist.Distribution]:
        trees = [(parse(subject), prior) for subject, prior in self.priors.items() if isinstance(subject, str)]
        return {tree[1]: prior for tree, prior in trees if tree[0] == "name"}

    def __repr__(self) -> str:
        lines = [f"{name}: {text}" for name, text in self.equations.items()]
        lines.append("priors on: " + "; ".join(getattr(key, "__name__", str(key)) for key in self.priors))
        for name, statements in self.lag_priors.items():
            lines += [f"lags of {name}: {text}, variance {variance:g}" for text, variance in statements.items()]
        return "\n  ".join(["StructuralEquations", *lines])


def _student(mode: float, **bounds: float) -> dist.Distribution:
    base = dist.StudentT(3.0, float(mode), 0.4)
    return dist.TruncatedDistribution(base, **bounds) if bounds else base


def _quoted(name: str) -> str:
    return name if str(name).isidentifier() else f"`{name}`"


def _table(what: str, value: object) -> dict[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise SpecificationError(f"{what} must be a dict, not {value!r}.")
    return dict(value or {})


def _names_in(equations: Mapping[str, str], lag_priors: Mapping[str, Mapping[str, float]]) -> set[str]:
    texts = [*equations.values(), *(text for statements in lag_priors.values() for text in statements)]
    return {name for text in texts for side in sides(text) for name in names(side)}


def _merged(what: str, old: Mapping[Any, Any], changes: Mapping[Any, Any]) -> dict[Any, Any]:
    for key, value in changes.items():
        if value is None:
            check_choice(what, key, old)
    return {key: value for key, value in {**old, **changes}.items() if value is not None}
