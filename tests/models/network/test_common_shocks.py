"""Time effects and the Durbin model, against quadrature on dense regressions with a dummy for every date."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import linalg, special, stats

import macrosvar as ms
from macrosvar.models.network import posterior
from macrosvar.models.network.effects import effects
from macrosvar.runtime.compiling import compiled
from tests.helpers import assert_within_error, mean_and_error
from tests.models.network.simulated import Case, legendre, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*Nickell")

BOTH = {"fixed_effects": True, "time_effects": True, "durbin": True}
LAGS = {"time_lag": True, "space_time_lag": True}


@pytest.fixture(scope="module")
def panel():
    """Simulated: ρ = 0.4 on two yearly networks, two regressors with spatial lags, and a large global shock."""
    base, rng = simulate(units=7, dates=24), np.random.default_rng(1)
    mixed, x = np.tensordot([0.7, 0.3], base.matrices, 1), rng.normal(size=(24, 7, 2))
    drive = x @ [1.0, -0.5] + mixed @ x @ [0.6, 0.0] + rng.normal(size=(24, 7)) + 3 * rng.normal(size=(24, 1))
    y = np.linalg.solve(np.eye(7) - 0.4 * mixed, (drive + rng.normal(size=7))[..., None])[..., 0]
    frames = [pd.DataFrame(values, base.y.index, base.y.columns) for values in (y, x[..., 0], x[..., 1])]
    return Case(frames[0], {"a": frames[1], "b": frames[2]}, base.networks, base.matrices)


@pytest.fixture(scope="module")
def averaged(panel):
    return ms.average_networks(*panel[:3], **BOTH, progress=False)


def regression(case, gamma, fixed_effects=False, time_effects=False, durbin=False, constant=True, **lags):
    """y, its spatial lag, the networks, and the design: intercepts, regressors, lags, spatial lags, time effects."""
    y, mixed = case.y.to_numpy()[..., None], np.tensordot(gamma, case.matrices, 1)
    x = np.dstack([frame.to_numpy() for frame in case.x.values()])
    columns = [x]
    if lags:
        y, x, mixed, columns = y[1:], x[1:], mixed[1:], [x[1:], y[:-1], mixed[1:] @ y[:-1]]
    dates, units, _ = y.shape
    intercepts = np.tile(np.eye(units), (dates, 1)) if fixed_effects else np.ones((y.size, int(constant)))
    contrasts = linalg.helmert(dates, full=not intercepts.size).T
    design = [intercepts, np.dstack(columns + [mixed @ x] * durbin).reshape(y.size, -1)]
    design += [np.repeat(contrasts, units, axis=0)] * time_effects
    return y.ravel(), (mixed @ y).ravel(), mixed, np.hstack(design)


def dense(case, rhos, gamma, **form):
    """At each ρ: Lee and Yu's likelihood with the rest integrated out, and the means of σ² and the coefficients."""
    y, lag, mixed, design = regression(case, gamma, **form)
    coefficients, squares, *_ = np.linalg.lstsq(design, y[:, None] - lag[:, None] * rhos)
    if form.get("time_effects"):
        contrasts = linalg.helmert(mixed.shape[1])
        mixed = contrasts @ mixed @ contrasts.T
    determinants = np.linalg.slogdet(np.eye(mixed.shape[1]) - rhos[:, None, None, None] * mixed)[1].sum(axis=1)
    degrees = len(y) - design.shape[1]
    logs = (1 - form.get("fixed_effects", 0) / len(mixed)) * determinants + special.gammaln(degrees / 2)
    logs -= (degrees * np.log(np.pi * squares) + np.linalg.slogdet(design.T @ design)[1]) / 2
    return logs, np.vstack([squares / (degrees - 2), coefficients]).T


def quadrature(case, members):
    """The log evidence, and the means of ρ, Γ, σ², α, β, δ and τ."""
    (rhos, inner), logs, rows = legendre(60, -1, 1), [], []
    for share, outer in zip(*legendre(16, 0, 1), strict=True) if len(members) == 2 else [(1.0 - members[0], 1.0)]:
        gamma = np.array([share, 1 - share])
        own, means = dense(case, rhos, gamma, **BOTH)
        logs.append(own + np.log(outer * inner / 2))
        rows.append(
            np.column_stack([rhos, np.tile(gamma, (60, 1)), means[:, :-23], means[:, -23:] @ linalg.helmert(24)])
        )
    return special.logsumexp(logs), special.softmax(np.ravel(logs)) @ np.vstack(rows)


def side_by_side(fit, names):
    return np.dstack([fit.posterior[name].to_numpy().reshape(4, fit.posterior.sizes["draw"], -1) for name in names])


@pytest.mark.parametrize(
    "form", [{"time_effects": True}, {"time_effects": True, "constant": False}, {"durbin": True}, BOTH | LAGS], ids=str
)
def test_the_likelihood_is_that_of_lee_and_yu(x64, panel, form):
    statistics, gamma = ms.NetworkSAR(*panel[:3], **form)._statistics, np.array([0.2, 0.8])
    rhos = np.array([-0.9, 0.5, 1.0 if form.get("time_effects") else 0.9])
    ours = [compiled(posterior.log_likelihood)(statistics, np.array([rho]), gamma) for rho in rhos]
    np.testing.assert_allclose(ours, dense(panel, rhos, gamma, **form)[0], atol=1e-8)


def test_the_series_and_the_eigenvalues_lose_the_common_direction(x64, panel):
    contrasts = linalg.helmert(7)
    filtered = 0.6 * contrasts @ panel.matrices[0] @ contrasts.T
    series = -sum(np.trace(np.linalg.matrix_power(filtered, j), 0, 1, 2).sum() / j for j in range(1, 5))
    for logdet, expected in [("taylor4", series), ("exact", np.linalg.slogdet(np.eye(6) - filtered)[1].sum())]:
        statistics = ms.NetworkSAR(*panel[:2], panel.networks["w0"], time_effects=True, logdet=logdet)._statistics
        assert compiled(posterior.log_determinant)(statistics, np.array([0.6]), np.ones(1)) == pytest.approx(expected)


def test_the_exact_draws_and_the_density_match_the_dense_regression(x64, panel):
    """Given ρ, Γ and σ², the coefficients are linear in the noise, with the mean and covariance of least squares."""
    model, rho, gamma = ms.NetworkSAR(*panel[:3], **BOTH, **LAGS), np.array([0.3]), np.array([0.4, 0.6])
    statistics, (y, lag, _, design) = model._statistics, regression(panel, gamma, **BOTH, **LAGS)

    parameters = compiled(posterior.parameters)

    def draw(noise):
        drawn = jax.device_get(parameters(statistics, rho, gamma, np.array([100.0]), noise))
        parts = [np.ravel(drawn[name]) for name in ("alpha", "beta", "phi", "theta", "delta")]
        return drawn, np.concatenate([*parts, linalg.helmert(23) @ drawn["tau"]])

    units = np.eye(posterior.noise_size(statistics))
    (drawn, mean), (other, coefficients) = draw(0 * units[0]), draw(np.cos(np.arange(len(units))))
    root = np.array([draw(noise)[1] - mean for noise in units])
    expected, (squares,), *_ = np.linalg.lstsq(design, y - rho * lag)
    np.testing.assert_allclose([*mean, drawn["sigma2"]], [*expected, squares / 100], atol=1e-9)
    np.testing.assert_allclose(root.T @ root, squares / 100 * np.linalg.inv(design.T @ design), atol=1e-9)

    data = posterior.Data(statistics, statistics.face(), None, model._observed)
    joint = compiled(lambda at: log_density(model.density, (data,), {}, at)[0])
    errors = [y - rho * lag - design @ own for own in (coefficients, mean)]
    gap = stats.norm.logpdf(errors, scale=np.sqrt(squares / 100)).sum(axis=1) @ [1, -1]
    assert float(joint(other) - joint(drawn)) == pytest.approx(gap, abs=1e-8)


def test_every_subset_and_their_average_match_quadrature(panel, averaged):
    exact = {"w0": quadrature(panel, (0,)), "w1": quadrature(panel, (1,)), "w0 + w1": quadrature(panel, (0, 1))}
    table, logs = averaged.models().loc[list(exact)], [log for log, _ in exact.values()]
    assert_within_error(table["log_evidence"], logs, table["error"])
    names = ["rho", "gamma", "sigma2", "alpha", "beta", "delta", "tau"]
    ours, error = mean_and_error(side_by_side(averaged.subset("w0", "w1"), names))
    assert_within_error(ours, exact["w0 + w1"][1], error)
    means = np.array([mean for _, mean in exact.values()])
    ours, error = mean_and_error(side_by_side(averaged, names))
    of_shares = table["probability_error"].to_numpy() @ np.abs(means - special.softmax(logs) @ means)
    assert_within_error(ours, special.softmax(logs) @ means, np.hypot(error, of_shares))


@pytest.mark.slow
def test_time_effects_recover_rho_where_no_term_and_date_dummies_miss_it():
    """Simulated: ρ = 0.4 in ten units, under a global shock of three times their own."""
    base, rng = simulate(units=10, dates=120, gamma=(1.0,)), np.random.default_rng(0)
    x = base.x["local"]
    drive = x.to_numpy() + rng.normal(size=(120, 10)) + 3 * rng.normal(size=(120, 1))
    y = 0 * x + np.linalg.solve(np.eye(10) - 0.4 * base.matrices[0], drive[..., None])[..., 0]
    dummies = dict(pd.DataFrame(np.eye(120)[:, 1:], x.index).add_prefix("date ").items())

    def rho(regressors, **form):
        fit = ms.NetworkSAR(y, regressors, base.networks, fixed_effects=True, **form).sample(progress=False)
        return fit["rho"].summary(0.999).iloc[0]

    right = rho({"x": x}, time_effects=True)
    with pytest.warns(ms.MacroSVARWarning, match="pass time_effects=True"):
        assert rho({"x": x, **dummies})["upper"] < right["lower"] < 0.4 < right["upper"] < rho({"x": x})["lower"]


def test_a_saved_average_keeps_its_dates_and_effects(averaged, panel, tmp_path):
    averaged.save(tmp_path / "average.nc")
    again = ms.load(tmp_path / "average.nc")
    assert again.subset()["tau"].draws.get_index("date").equals(panel.y.index)
    assert again.effects(draws=20).draws.equals(averaged.effects(draws=20).draws)
    assert "delta[b]" in again.mixing().index
    assert len(again.single_networks(draws=20)) == 4


@pytest.mark.parametrize("heterogeneous", [False, True])
@pytest.mark.parametrize("direction", ["received", "emitted"])
def test_durbin_effects_are_the_response_of_y_to_each_units_regressor(case, heterogeneous, direction):
    """The first regressor is common, and so has no δ."""
    sample, rng = ms.NetworkSAR(*case[:3], durbin=True).constant_data(), np.random.default_rng(0)
    each = (6,) * heterogeneous
    draws = {name: rng.uniform(0, 0.3, (1, *each)) for name in ("rho", "phi", "theta")}
    draws |= {"beta": rng.normal(size=(1, *each, 2)), "delta": rng.normal(size=(1, *each, 1))}
    draws["gamma"] = np.array([[0.5, 0.2, 0.3]])
    rho, phi, theta, delta = (draws[name].reshape(-1, 1) for name in ("rho", "phi", "theta", "delta"))
    mixed = np.tensordot(draws["gamma"][0], case.matrices[:, 12], 1)
    found = effects(sample, draws, ["unit", "year"], True, direction == "emitted").sel(year=2002)[0]
    for number, beta in enumerate(draws["beta"].reshape(-1, 2).T):
        y = np.zeros((6, 6))
        for _ in range(400):
            y = (rho + theta) * (mixed @ y) + phi * y + beta[:, None] * np.eye(6) + number * delta * mixed
        total = y.sum(axis=0 if direction == "emitted" else 1)
        np.testing.assert_allclose(found[:, number], [np.diag(y), total - np.diag(y), total])


def test_what_cannot_be_estimated_is_refused_by_name(case, panel):
    y, x, networks, matrices = panel
    equal = pd.DataFrame(1 - np.eye(7), y.columns, y.columns)
    additive = pd.DataFrame(np.add.outer(np.arange(24.0), np.arange(7.0)), y.index, y.columns)
    lag = pd.DataFrame((matrices[1] @ x["a"].to_numpy()[..., None])[..., 0], y.index, y.columns)
    for arguments, form, words in [
        (case[:3], {"time_effects": True}, "nothing of the regressor 'shock'"),
        ((case.y, case.x["shock"].rename("oil"), case.networks), {"durbin": True}, "'oil' is the same for all"),
        ((y, None, networks), {"durbin": True}, "needs a regressor"),
        ((y, x, networks | {"all": equal / 6}), {"time_effects": True}, "'all' weighs all partners equally"),
        ((y, {"sum": additive}, networks), BOTH, "'sum' is zero, or collinear with .* the time effects"),
        ((y, x | {"lag": lag}, networks), {"durbin": True}, "spatial lag of 'a' through 'w1'"),
        ((y.iloc[0], None, equal / 6), {"time_effects": True}, "needs a panel"),
        (panel[:3], {"time_effects": True, "heterogeneous": True}, "one ρ for all units"),
    ]:
        with pytest.raises(ms.MacroSVARError, match=words):
            ms.NetworkSAR(*arguments, **form)
    lonely = networks["w0"].matrix(year=2001).mul(y.columns != "U03", axis=0)
    with pytest.warns(ms.DataWarning), pytest.raises(ms.DataError, match="'U03' has none in the network 'thin'"):
        ms.NetworkSAR(y, x, {"thin": lonely}, time_effects=True)


@pytest.mark.slow
def test_nuts_on_the_density_matches_quadrature(panel):
    fit = ms.NetworkSAR(*panel[:3], **BOTH).sample(draws=500, warmup=300, method="nuts", progress=False)
    ours, error = mean_and_error(side_by_side(fit, ["rho", "gamma", "sigma2", "alpha", "beta", "delta", "tau"]))
    assert_within_error(ours, quadrature(panel, (0, 1))[1], error)
