"""Rolling windows against each window on its own, on simulated data."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR

import macrosvar as ms
from tests.helpers import simulated_var, z_limit

DATA = simulated_var(100)


def flat(part):
    return ms.SVAR(part, 1, prior=ms.Flat())


def responses(fit):
    return fit.identify(ms.Cholesky()).irf(1).draws.to_numpy()


def test_the_means_are_least_squares_in_every_window_and_survive_a_file(tmp_path):
    ms.rolling(flat, DATA, 80, every=3).save(tmp_path / "windows.nc")
    windows = ms.load(tmp_path / "windows.nc")
    windows.at_mean().identify(ms.Cholesky()).save(tmp_path / "shocks.nc")
    result = ms.load(tmp_path / "shocks.nc").irf(1)
    assert list(result.draws.get_index("date")) == list(DATA.index[79::3])
    for i in range(7):
        theirs = VAR(DATA.to_numpy()[3 * i : 3 * i + 80]).fit(1)
        np.testing.assert_allclose(result.draws[0, ..., i], theirs.orth_ma_rep(1) * np.sqrt(75 / 71), atol=1e-10)
    assert "7 rolling windows" in repr(windows)
    with pytest.raises(ms.SpecificationError, match="each rolling window has its own"):
        windows.forecast(2)


def test_exact_draws_have_the_windows_own_posterior_and_are_independent_between_windows():
    ours, theirs = (
        responses(ms.rolling(flat, DATA, 80, every=3)),
        responses(flat(DATA[3:83]).sample(250, progress=False)),
    )
    pairs = zip(ours[..., 1].reshape(1000, -1).T, theirs.reshape(1000, -1).T, strict=True)
    assert min(stats.ks_2samp(*pair).pvalue for pair in pairs if pair[1].std() > 1e-12) > 1e-3 / 15
    assert abs(np.corrcoef(ours[:, 0, 0, 0, :2].T)[0, 1]) < z_limit(1) / np.sqrt(1000)


@pytest.mark.parametrize("change", [lambda part: part, lambda part: part / part.std(), lambda part: part.clip(-1.5)])
def test_each_window_gets_its_own_prior_and_whatever_build_does_to_the_data(change):
    def build(part):
        prior = ms.ConjugateMinnesota(co_persistence=1)
        return ms.SVAR(change(part), 2, exogenous="c", trend=True, prior=prior)

    ours = ms.rolling(build, DATA, 80).at_mean().posterior.isel(chain=0, draw=0, date=6)
    model = build(DATA[6:86]).data
    precision = np.diag(model.prior.sd**-2)
    mean = np.linalg.solve(model.x.T @ model.x + precision, model.x.T @ model.y + precision @ model.prior.mean.T).T
    np.testing.assert_allclose(np.hstack([*ours["lags"].to_numpy(), ours["exogenous"]]), mean)


def test_other_models_are_sampled_and_a_dummy_may_come_and_go():
    data = DATA.assign(event=(np.arange(100) == 90) * 1.0)
    windows = ms.rolling(
        lambda part: ms.SVAR(part, 1, exogenous="event", prior=ms.Flat()), data, 80, every=20, draws=250, progress=False
    )
    effects = windows.posterior["exogenous"].isel(term=1).to_numpy().reshape(1000, 2, 3)
    theirs = VAR(DATA.to_numpy()[20:], data[["event"]].to_numpy()[20:]).fit(1)
    assert not effects[:, 0].any()
    assert (
        abs(effects[:, 1].mean(axis=0) - theirs.params[1]) < z_limit(3) * effects[:, 1].std(axis=0) / 1000**0.5
    ).all()
    factors = windows.posterior["factor"].to_numpy().reshape(1000, 2, 3, 3)
    root = windows.at_mean().posterior["factor"].to_numpy()[0, 0]
    np.testing.assert_allclose(root @ root.mT, (factors @ factors.mT).mean(axis=0))


def test_a_bad_window_is_named():
    data = DATA.copy()
    data.iloc[41:72, 0] = 1.0
    with pytest.raises(ms.DataError) as caught:
        ms.rolling(flat, data, 30)
    assert "This was in the window from" in caught.value.__notes__[0]
    with pytest.raises(ms.SpecificationError, match="does not fit"):
        ms.rolling(flat, DATA, 101)


def test_a_dummy_is_not_lost_among_the_first_lags_of_a_window():
    data = DATA.assign(event=(np.arange(100) >= 16) * 1.0)
    windows = ms.rolling(
        lambda part: ms.SVAR(part, 1, exogenous="event", prior=ms.Flat()), data, 16, every=2, draws=250, progress=False
    )
    theirs = VAR(DATA.to_numpy()[8:24], data[["event"]].to_numpy()[8:24]).fit(1)
    effects = windows.posterior["exogenous"].isel(date=4, term=1).to_numpy().reshape(1000, 3)
    assert (abs(effects.mean(axis=0) - theirs.params[1]) < z_limit(3) * effects.std(axis=0) / 1000**0.5).all()


def test_a_setting_that_is_chosen_from_the_data_is_chosen_in_every_window():
    persistence = np.array([DATA["a"].iloc[i : i + 40].autocorr() for i in range(61)])

    def build(part):
        tightness = 0.01 if part["a"].autocorr() >= persistence.max() else 1.0
        return ms.SVAR(part, 1, prior=ms.ConjugateMinnesota(tightness=tightness))

    odd = int(persistence.argmax())
    alone, among = (ms.rolling(build, data, 40).at_mean().posterior["lags"] for data in (DATA[odd : odd + 40], DATA))
    np.testing.assert_allclose(among.isel(date=odd), alone.isel(date=0))


def test_a_plain_build_is_not_called_for_every_window():
    calls = []
    ms.rolling(lambda part: calls.append(part) or flat(part), DATA, 40)
    assert len(calls) < 61 / 4


def test_a_downweighted_date_outside_all_the_windows_is_refused():
    data = ms.simulate.var(2, 80, 1).data
    with pytest.raises(ms.SpecificationError, match="2090"):
        ms.rolling(lambda part: ms.SVAR(part, 1, downweight={"2090Q1": 0.1}), data, 40)
