"""Estimates know their fit: how they pair, and how their draws fall into chains."""

import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import macrosvar as ms
from macrosvar.estimates.convergence import to_arviz
from tests.helpers import simulated_var, z_limit

DATA = simulated_var(160)
SIGNS = ms.SignRestrictions(ms.Shock("s", ms.Response("a", "+"), ms.Response("b", "-"), ms.Response("c", "+")))


def sampled(data, draws=250):
    return ms.SVAR(data, 1, prior=ms.Flat()).sample(draws, progress=False)


@pytest.fixture(scope="module")
def early():
    return sampled(DATA[:80])


@pytest.fixture(scope="module")
def late():
    return sampled(DATA[80:])


def sd_of_a(fit):
    variance = fit["covariance"]
    return variance.with_draws(np.sqrt(variance.draws[:, 0, 0]).reset_coords(drop=True))


def impact(shocks):
    return shocks.irf(0).sel(horizon=0, response="a", shock="a")


def sd_from_signs(shocks):
    """The sd of a's error, which no rotation changes: the impact over the root of its variance share."""
    where = {"horizon": 0, "response": "a", "shock": "s"}
    share = shocks.fevd(0).sel(**where)
    return shocks.irf(0).sel(**where) / share.with_draws(np.sqrt(share.draws))


@pytest.mark.parametrize(
    "output",
    [
        sd_of_a,
        lambda fit: impact(fit.identify(ms.Cholesky())),
        lambda fit: fit.identify(ms.Cholesky()).fevd(2).sel(horizon=2, response="b", shock="a"),
        lambda fit: fit.connectedness().total,
    ],
)
def test_fits_with_one_seed_combine_as_independent(early, late, output):
    a, b = output(early), output(late)
    assert np.corrcoef(a.draws, b.draws)[0, 1] > 0.5
    product = ((a - float(a.draws.mean())) * (b - float(b.draws.mean()))).draws
    assert abs(product.mean() / (a.draws.std() * b.draws.std())) < z_limit(4) / np.sqrt(len(product))


def test_algebra_across_fits_is_consistent(early, late):
    a, b, c = map(sd_of_a, (early, late, sampled(DATA[40:120])))
    for zero in ((a - b) + (b - a), (a - b) + (b - c) + (c - a), (a - b) + b - a):
        assert zero.draws.size == 1000
        np.testing.assert_allclose(zero.draws, 0, atol=1e-12)
    fewer = sd_of_a(sampled(DATA[80:], 125))
    assert float((a - fewer).draws.mean()) == pytest.approx(float(a.draws.mean() - fewer.draws.mean()))


def test_a_source_survives_files_pickles_selection_and_extension(early, tmp_path):
    own = impact(early.identify(ms.Cholesky()))
    early.identify(ms.Cholesky(), 300).save(tmp_path / "shocks.nc")
    loaded = ms.load(tmp_path / "shocks.nc")
    relatives = {
        "loaded shocks": (impact(loaded), 300),
        "loaded fit": (sd_of_a(loaded.fit), 1000),
        "pickled fit": (sd_of_a(pickle.loads(pickle.dumps(early))), 1000),
        "pickled estimate": (pickle.loads(pickle.dumps(own)), 1000),
        "selected": (own.sel(draw=[700, 3, 41]), 3),
        "extended": (sd_of_a(early.extend(50, progress=False)), 1000),
    }
    for name, (other, count) in relatives.items():
        for difference in (own - other, other - own):
            np.testing.assert_allclose(difference.draws, np.zeros(count), atol=1e-12, err_msg=name)


def test_two_identifications_pair_by_their_reduced_form(early):
    signs, recursive = early.identify(SIGNS), impact(early.identify(ms.Cholesky()))
    sd = sd_from_signs(signs)
    np.testing.assert_allclose((recursive - sd).draws, np.zeros(1000), atol=1e-9)
    np.testing.assert_allclose((0 * recursive + sd).draws, sd.draws)  # the restrictions' weights are kept
    with pytest.warns(ms.MacroSVARWarning, match="share only"):
        difference = sd - sd_from_signs(early.identify(SIGNS, seed=1))
    np.testing.assert_allclose(difference.draws, 0, atol=1e-9)
    with pytest.raises(ms.SpecificationError, match="too few to pair"):
        recursive.sel(draw=slice(0, 99)) - recursive.sel(draw=slice(100, 199))


def made_up(values):
    return ms.Fit(xr.Dataset({"x": (("chain", "draw", "element"), values)}))


@pytest.mark.parametrize("count", [400, 31])
def test_convergence_is_arviz_s(count):
    import arviz

    noise = np.random.default_rng(0).standard_normal((4, count, 5))
    values = np.stack([signal.lfilter([1], [1, -a], noise[..., i]) for i, a in enumerate([0, 0.9, -0.5, 0.5, 0.3])], -1)
    values[0, :, 3] += 2
    values[..., 4] = values[..., 4].round()
    fit = made_up(values)
    table, theirs = fit["x"].convergence(), to_arviz({"posterior": fit.posterior})
    np.testing.assert_allclose(table["r_hat"], arviz.rhat(theirs)["x"], rtol=1e-9)
    for kind, options in (("bulk", {}), ("tail", {"prob": (0.05, 0.95)})):
        np.testing.assert_allclose(table[f"ess_{kind}"], arviz.ess(theirs, method=kind, **options)["x"], rtol=0.01)


def test_draws_go_by_their_chain_and_repeats_count_once(early):
    once, repeated = (impact(early.identify(ms.Cholesky(), draws)).convergence() for draws in (1000, 3500))
    np.testing.assert_allclose(repeated, once)
    assert early.identify(ms.Cholesky()).irf(0).convergence().loc[0, "a", "b"].isna().all()

    values = np.random.default_rng(1).standard_normal((4, 500, 1))
    values[2] += 1
    fit, rows = made_up(values), np.random.default_rng(2).integers(2000, size=1999)
    resampled = fit.estimate(fit["x"].draws[rows], rows)
    expected = np.sqrt(1 + np.var(np.repeat([0, 0, 1, 0], 2), ddof=1))  # between the eight half chains
    assert resampled.convergence()["r_hat"].item() == pytest.approx(expected, abs=0.04)
    assert (resampled - made_up(stats.norm.rvs(size=(2, 900, 1), random_state=3) / 99)["x"]).convergence()[
        "r_hat"
    ].item() == pytest.approx(expected, abs=0.04)


def test_a_trace_plot_has_each_chain_and_its_autocorrelations():
    values = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((3, 2000, 12)), axis=1)
    values[1, :, 7] += 9
    figure = made_up(values)["x"].plot(kind="trace")
    path, memory = figure.axes[:2]
    assert len(figure.axes) == 16 and "8 of 12" in figure.get_suptitle()
    np.testing.assert_array_equal([line.get_ydata() for line in path.lines], values[..., 7])
    lag_one = [line.get_ydata()[1] for line in memory.lines[:3]]
    np.testing.assert_allclose(lag_one, 0.8, atol=z_limit(3) * np.sqrt((1 - 0.8**2) / 2000))


@pytest.mark.filterwarnings("error::macrosvar.MacroSVARWarning")
def test_a_difference_of_unlike_responses_warns(early, late):
    first, second = early.identify(ms.Cholesky()), late.identify(ms.Cholesky())
    paths = first.irf(0, shocks="a", size=0.25)
    with pytest.warns(ms.MacroSVARWarning, match="impact of 0.25.*one sd.*same size="):
        paths - second.irf(0, shocks="a")
    summed = second.irf(0, shocks="a", size=0.25, cumulative="b")
    with pytest.warns(ms.MacroSVARWarning, match="cumulated for b.*same cumulative="):
        paths - summed
    paths.sel(response="a") - summed.sel(response="a")
    summed.sel(response="a") - summed.sel(response="b")  # as a level less a cumulated rate of change
    paths - second.irf(0, size=0.25).sel(shock=["a"])
    paths + second.irf(0, shocks="a")


def test_combining_a_parameter_points_to_over(early):
    with pytest.raises(ms.SpecificationError, match=r"'equation'.*over="):
        early["coefficients"].combine({"a": 1, "b": -1})
