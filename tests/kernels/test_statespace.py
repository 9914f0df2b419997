from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

import macrosvar as ms
from macrosvar.errors import SpecificationError
from macrosvar.kernels.statespace import StateSpace, kalman_filter, kalman_smoother, simulation_smoother
from tests.helpers import assert_within_error

DATES, STATES, EQUATIONS = 12, 3, 4


def example(transition=False, seed=0):
    """Simulated equations; the second misses its first, a middle and its last date, and the last misses all."""
    rng = np.random.default_rng(seed)
    state = STATES, EQUATIONS
    model = StateSpace(
        rng.standard_normal((DATES, *state)),
        rng.uniform(0.2, 2, (DATES, EQUATIONS)),
        rng.uniform(0.05, 0.5, state),
        rng.standard_normal(state),
        rng.uniform(0.5, 3, state),
        rng.normal(0, 0.5, (STATES, *state)) if transition else None,
    )
    y = 2 * rng.standard_normal((DATES, EQUATIONS))
    y[[0, 5, 6, -1], 1] = y[:, -1] = np.nan
    return model, y


def ill_scaled(innovation):
    """Regressors near 400, 0.01 and 1 under a wide prior, in equations whose y is near 400 and near 0.01."""
    rng = np.random.default_rng(1)
    levels = np.array([400, 0.01, 1])[:, None]
    design = levels * (1 + 0.05 * rng.standard_normal((DATES, STATES, EQUATIONS)))
    size = np.array([400, 0.01, 400, 0.01])
    y = size * (1 + 0.05 * rng.standard_normal((DATES, EQUATIONS)))
    y[3, 2:] = np.nan
    ones = np.ones((STATES, EQUATIONS))
    noise = np.tile((0.05 * size) ** 2, (DATES, 1))
    return StateSpace(design, noise, innovation * (size / levels) ** 2, 0 * ones, ones), y


def equation(model, y, i):
    return StateSpace(*(None if part is None else part[..., i] for part in model)), y[:, i]


def dense(model, y, number=float):
    """The mean and covariance of all states and the log density of y, by conditioning one joint normal."""
    design, noise, innovation, mean, variance = (np.vectorize(number)(part) for part in model[:5])
    move = np.eye(STATES, dtype=int) if model.transition is None else model.transition
    loading = np.zeros((DATES, STATES, DATES + 1, STATES), design.dtype)
    for t in range(DATES):
        for s in range(t + 2):
            loading[t, :, s] = np.linalg.matrix_power(move, t + 1 - s)
    loading = loading.reshape(DATES * STATES, -1)
    centre = loading[:, :STATES] @ mean
    prior = loading * np.concatenate([variance, np.tile(innovation, DATES)]) @ loading.T
    seen = np.flatnonzero(~np.isnan(y))
    if not len(seen):
        return centre.reshape(DATES, STATES), prior, 0.0
    observe = linalg.block_diag(*design)[seen]
    gap = np.vectorize(number)(y[seen]) - observe @ centre
    rows = np.column_stack([observe @ prior @ observe.T + np.diag(noise[seen]), gap, observe @ prior])
    pivots = []
    for i in range(len(seen)):  # Gauss-Jordan, which also runs on Decimals
        pivots.append(rows[i, i])
        rows[i] = rows[i] / rows[i, i]
        rows = rows - np.outer(np.where(np.arange(len(seen)) == i, 0, rows[:, i]), rows[i])
    weights, reduction = rows[:, len(seen)], rows[:, len(seen) + 1 :]
    density = -(np.log(2 * np.pi * np.array(pivots, float)).sum() + float(gap @ weights)) / 2
    mean, covariance = centre + prior @ observe.T @ weights, prior - prior @ observe.T @ reduction
    return mean.astype(float).reshape(DATES, STATES), covariance.astype(float), density


def exact(model, y):
    with localcontext(prec=60):
        return dense(model, y, Decimal)


def blocks(covariance):
    return np.einsum("titj->tij", covariance.reshape(DATES, STATES, DATES, STATES))


def assert_drawn_from(model, y, mean, covariance):
    """Whitened by the exact posterior, the draws are independent standard normals; the rest has no variance."""
    count = 20_000
    many = StateSpace(*(None if part is None else part[..., None] for part in model))
    many = many._replace(design=np.repeat(many.design, count, axis=-1))
    draws = np.asarray(simulation_smoother(jax.random.key(0), many, np.repeat(y[:, None], count, axis=-1)))
    sd = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    rotated = vectors.T @ ((draws - mean[..., None]).reshape(-1, count) / sd[:, None])
    free = values > 1e-10
    z = rotated[free] / np.sqrt(values[free, None])
    assert_within_error(z.mean(axis=1), 0, count**-0.5)
    assert_within_error(z @ z.T / count, np.eye(len(z)), np.sqrt((1 + np.eye(len(z))) / count))
    assert np.abs(rotated[~free]).max(initial=0) < 1e-5 * stats.norm.isf(1e-9)


@pytest.mark.parametrize("transition", [False, True])
def test_moments_and_likelihood_match_dense_algebra(x64, transition):
    model, y = example(transition)
    filtered, smoothed = kalman_filter(model, y), kalman_smoother(model, y)
    for i in range(EQUATIONS):
        one, series = equation(model, y, i)
        mean, covariance, density = dense(one, series)
        np.testing.assert_allclose(smoothed.mean[..., i], mean, atol=1e-10)
        np.testing.assert_allclose(smoothed.covariance[..., i], blocks(covariance), atol=1e-10)
        np.testing.assert_allclose(filtered.log_likelihood[i], density, atol=1e-10)
        mean, covariance, _ = dense(one, np.where(np.arange(DATES) <= 6, series, np.nan))
        np.testing.assert_allclose(filtered.mean[6, :, i], mean[6], atol=1e-10)
        np.testing.assert_allclose(filtered.covariance[6, ..., i], blocks(covariance)[6], atol=1e-10)


@pytest.mark.parametrize(
    ("case", "tolerance"),
    [(example(), 1e-9), (example(True), 1e-9), (ill_scaled(1e-4), 1e-4), (ill_scaled(1e-14), 1e-4)],
    ids=["walk", "transition", "ill-scaled", "ill-scaled and nearly constant"],
)
def test_moments_and_likelihood_match_statsmodels(x64, case, tolerance):
    """In the ill-scaled cases the prior variance of y is 6e11 times its noise, so both lose 12 of 16 digits."""
    model, y = case
    filtered, smoothed = kalman_filter(model, y), kalman_smoother(model, y)
    for i in range(EQUATIONS - 1):
        one, series = equation(model, y, i)
        move = np.eye(STATES) if one.transition is None else one.transition
        peer = MLEModel(series, STATES, k_posdef=STATES).ssm
        peer["design"], peer["obs_cov"] = one.design.T[None], one.noise_variance[None, None]
        peer["transition"], peer["selection"], peer["state_cov"] = (
            move,
            np.eye(STATES),
            np.diag(one.innovation_variance),
        )
        first = move * one.initial_variance @ move.T + np.diag(one.innovation_variance)
        peer.initialize_known(move @ one.initial_mean, first)
        theirs = peer.smooth()
        sd = np.sqrt(np.einsum("tii->ti", filtered.covariance[..., i]))
        assert np.abs((filtered.mean[..., i] - theirs.filtered_state.T) / sd).max() < tolerance
        assert np.abs((smoothed.mean[..., i] - theirs.smoothed_state.T) / sd).max() < tolerance
        gap = filtered.covariance[..., i] - theirs.filtered_state_cov.transpose(2, 0, 1)
        assert np.abs(gap / sd[:, None] / sd[:, :, None]).max() < tolerance
        assert filtered.log_likelihood[i] == pytest.approx(theirs.llf, abs=tolerance)
        if tolerance < 1e-6:
            np.testing.assert_allclose(smoothed.covariance[..., i].T, theirs.smoothed_state_cov, atol=tolerance)


@pytest.mark.parametrize("innovation", [1e-4, 1e-14, 1e-300, 0.0])
def test_ill_scaled_series_match_sixty_digit_algebra(x64, innovation):
    model, y = ill_scaled(innovation)
    filtered, smoothed = kalman_filter(model, y), kalman_smoother(model, y)
    for i in (0, 3):
        mean, covariance, density = exact(*equation(model, y, i))
        sd = np.sqrt(np.diag(covariance)).reshape(DATES, STATES)
        assert np.abs((smoothed.mean[..., i] - mean) / sd).max() < 1e-4
        assert np.abs((smoothed.covariance[..., i] - blocks(covariance)) / sd[:, None] / sd[:, :, None]).max() < 1e-4
        assert filtered.log_likelihood[i] == pytest.approx(density, abs=1e-4)


@pytest.mark.parametrize("transition", [False, True])
def test_draws_have_the_joint_posterior(x64, transition):
    one, series = equation(*example(transition), 1)
    assert_drawn_from(one, series, *dense(one, series)[:2])


@pytest.mark.parametrize("innovation", [1e-4, 1e-14, 0.0])
def test_ill_scaled_draws_have_the_joint_posterior(x64, innovation):
    one, series = equation(*ill_scaled(innovation), 3)
    assert_drawn_from(one, series, *exact(one, series)[:2])


def test_units_change_only_the_scale(x64):
    model, y = example()
    units, size = np.array([4e4, 1e-6, 1])[:, None], 1e-5
    scale = size / units
    scaled = StateSpace(
        model.design * units,
        model.noise_variance * size**2,
        model.innovation_variance * scale**2,
        model.initial_mean * scale,
        model.initial_variance * scale**2,
    )
    key = jax.random.key(3)
    draw = simulation_smoother(key, scaled, y * size) / scale
    np.testing.assert_allclose(draw, simulation_smoother(key, model, y), atol=1e-11)


def test_nothing_is_read_at_a_missing_date(x64):
    model, y = example()
    gaps = np.isnan(y)
    holed = model._replace(
        design=np.where(gaps[:, None], np.nan, model.design),
        noise_variance=np.where(gaps, np.nan, model.noise_variance),
    )
    for kernel in (kalman_filter, kalman_smoother, lambda *given: [simulation_smoother(jax.random.key(0), *given)]):
        for ours, whole in zip(kernel(holed, y), kernel(model, y), strict=True):
            assert np.isfinite(ours).all()
            np.testing.assert_array_equal(ours, whole)


def test_numbers_broadcast_and_the_likelihood_has_a_gradient(x64):
    model, y = equation(*example(), 1)

    def likelihood(variance):
        return kalman_filter(StateSpace(model.design, 1.0, variance, 0.0, 4.0), y).log_likelihood

    slope = (likelihood(0.2 + 1e-6) - likelihood(0.2 - 1e-6)) / 2e-6
    assert jax.grad(likelihood)(0.2) == pytest.approx(float(slope), rel=1e-6)


def test_wrong_shapes_and_single_precision_are_refused():
    model, y = example()
    with pytest.raises(SpecificationError, match="double precision"):
        kalman_filter(model, y)
    with ms.float64():
        with pytest.raises(SpecificationError, match="design must be"):
            kalman_filter(model, y.T)
        with pytest.raises(SpecificationError, match="initial_variance has the shape"):
            kalman_smoother(model._replace(initial_variance=np.ones(STATES)), y)
