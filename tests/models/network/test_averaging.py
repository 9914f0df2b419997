"""Averaging over the subsets of the networks."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import macrosvar as ms
from macrosvar.models.network import averaging
from tests.helpers import assert_within_error, mean_and_error
from tests.models.network.simulated import dense, legendre, quadrature, simulate


@pytest.mark.parametrize("members", [(0,), (2,), (0, 1), (1, 2)])
def test_subsets_of_one_and_two_networks_match_quadrature(case, average, members):
    log_evidence, means = quadrature(case, members)
    names = [f"w{member}" for member in members]
    row = average.models().loc[" + ".join(names)]
    assert row["error"] <= 0.0125
    assert_within_error(row["log_evidence"], log_evidence, row["error"], level=1e-3 / 4)
    own = average.subset(*names).posterior
    mean, error = mean_and_error(np.dstack([own[name] for name in ("rho", "gamma", "sigma2", "alpha", "beta")]))
    assert_within_error(mean, np.delete(means, [1 + i for i in range(3) if i not in members]), error, level=1e-3 / 4)


def test_the_full_subset_has_the_evidence_of_the_model_alone(fit, average):
    alone, row = fit.evidence(), average.models().loc["w0 + w1 + w2"]
    assert_within_error(alone["log_evidence"], row["log_evidence"], np.hypot(alone["error"], row["error"]))


def test_the_slides_figure_is_a_mean_log_kernel_plus_their_constant(case, average):
    nodes, weights = legendre(200, -1, 1)
    logs = np.array([dense(case, rho, [1, 0, 0]).log_likelihood for rho in nodes])
    chances, n = special.softmax(logs + np.log(weights)), case.y.size
    constant = special.gammaln((n - 1) / 2) - (n - 1) / 2 * np.log(2 * np.pi) - np.log(2)
    expected = chances @ logs - special.gammaln((n - 3) / 2) + (n - 3) / 2 * np.log(np.pi) + constant
    error = np.sqrt(chances @ (logs - chances @ logs) ** 2 / 400)  # at least 512 points, most of them effective
    assert_within_error(average.models().loc["w0", "slides_log_marginal"], expected, error)


def test_probabilities_inclusion_and_draws_agree(average):
    table = average.models()
    subsets, weights = table.iloc[:-1], ["gamma[w0]", "gamma[w1]", "gamma[w2]"]
    assert len(subsets) == 7
    assert list(average.models(top=2).index) == [*subsets.index[:2], "average"]
    np.testing.assert_allclose(subsets["probability"], special.softmax(subsets["log_evidence"]))
    assert table.loc["average", "log_evidence"] == pytest.approx(special.logsumexp(subsets["log_evidence"]) - np.log(7))
    inclusion = average.inclusion()
    np.testing.assert_allclose(
        inclusion["probability"], subsets["probability"] @ subsets[weights].notna().astype(float)
    )
    np.testing.assert_allclose(inclusion["prior"], 4 / 7)
    gamma = average["gamma"].draws
    np.testing.assert_allclose((gamma > 0).mean("draw"), inclusion["probability"], atol=4 / 4000)
    np.testing.assert_allclose(gamma.sum("network"), 1)
    mean, error = mean_and_error(np.dstack([average.posterior["rho"], average.posterior["gamma"]]))
    assert_within_error(mean, table.loc["average", ["rho", *weights]].to_numpy(float), error)


def test_the_errors_of_probabilities_follow_from_those_of_the_evidence(average):
    table = average.models().iloc[:-1]
    noise = np.random.default_rng(0).standard_normal((20_000, 7)) * table["error"].to_numpy()
    shaken = special.softmax(table["log_evidence"].to_numpy() + noise, axis=1)
    np.testing.assert_allclose(table["probability_error"], shaken.std(axis=0), rtol=4 / np.sqrt(2 * 20_000))


def test_min_networks_leaves_out_single_networks_and_compiles_nothing(case, average, caplog):
    with jax.log_compiles():
        pairs = ms.average_networks(*case[:3], min_networks=2, progress=False)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    table = pairs.models().iloc[:-1]
    assert sorted(table.index) == ["w0 + w1", "w0 + w1 + w2", "w0 + w2", "w1 + w2"]
    np.testing.assert_allclose(table["probability"], special.softmax(average.models().loc[table.index, "log_evidence"]))
    assert ((pairs["gamma"].draws > 0).sum("network") >= 2).all()
    singles = pairs.single_networks(draws=200)
    total = average.subset("w1").effects(draws=200).sel(effect="total", regressor="shock").summary()["median"].item()
    assert singles.loc[("w1", "shock"), "total"] == pytest.approx(total)


def test_an_average_is_saved_whole(average, tmp_path):
    average.save(tmp_path / "average.nc")
    again = ms.load(tmp_path / "average.nc")
    pd.testing.assert_frame_equal(again.models(), average.models())
    pd.testing.assert_frame_equal(again.single_networks(20), average.single_networks(20))
    again.subset("w2", "w0").save(tmp_path / "subset.nc")
    assert ms.load(tmp_path / "subset.nc")["gamma"].draws["network"].values.tolist() == ["w0", "w2"]


@pytest.mark.parametrize(
    "arguments", [{"min_networks": 4}, {"min_networks": 0}, {"error": 0}, {"draws": 5}, {"logdet": "taylor"}], ids=str
)
def test_bad_settings(case, arguments):
    with pytest.raises(ms.SpecificationError, match=next(iter(arguments))):
        ms.average_networks(*case[:3], **arguments)


def test_too_many_networks_and_unknown_ones(case, average):
    with pytest.raises(ms.TooLargeError, match="8,191 subsets"), pytest.warns(ms.DataWarning, match="nearly the same"):
        ms.average_networks(case.y, case.x, {f"copy {i}": case.networks["w0"] for i in range(13)})
    with pytest.raises(ms.SpecificationError, match="Unknown network"):
        average.subset("trade")


@pytest.mark.slow
def test_the_right_subset_is_chosen_at_the_size_of_the_slides():
    case = simulate(units=24, dates=168, gamma=(0.3, 0, 0, 0, 0.7), rho=0.8, beta=(-1.0,))
    average = ms.average_networks(*case[:3], progress=False)
    table = average.models().iloc[:-1]
    assert (len(table), table.index[0]) == (31, "w0 + w4")
    assert table["ess_bulk"].min() >= 1000
    assert table["error"].max() <= 0.0125
    assert list(average.inclusion()["probability"] > 0.5) == [True, False, False, False, True]
    for name, truth in {"gamma": [0.3, 0, 0, 0, 0.7], "rho": 0.8, "beta": -1}.items():
        band = average[name].summary(prob=0.99)
        assert ((band["lower"] <= truth) & (truth <= band["upper"])).all()


@pytest.mark.slow
def test_a_heterogeneous_average_recovers_each_units_coefficients():
    rho, beta = np.linspace(-0.2, 0.8, 6), np.column_stack([np.linspace(-2, 0, 6), np.ones(6)])
    case = simulate(dates=240, gamma=(1.0, 0.0), rho=rho, beta=beta, sigma=np.linspace(0.5, 1.5, 6))
    average = ms.average_networks(*case[:3], heterogeneous=True, progress=False)
    assert average.models().index[0] == "w0"
    for name, truth in {"rho": rho, "beta": beta.ravel(), "sigma2": np.linspace(0.5, 1.5, 6) ** 2}.items():
        table = average[name].summary()
        assert_within_error(table["mean"], truth, table["sd"])


@pytest.mark.slow
def test_the_series_warns_only_when_its_error_matters(recwarn):
    ms.average_networks(*simulate(rho=0.05)[:3], logdet="taylor4", progress=False)
    assert not [warning for warning in recwarn if "taylor4" in str(warning.message)]
    with pytest.warns(ms.MacroSVARWarning, match="taylor4"):
        ms.average_networks(*simulate(rho=0.85)[:3], logdet="taylor4", progress=False)


@pytest.mark.filterwarnings("ignore::macrosvar.MacroSVARWarning")
def test_a_checkpoint_keeps_the_subsets_that_are_done(case, tmp_path, monkeypatch):
    sampled, sample = [], averaging._sample_subset

    def interrupted(model, members, *rest):
        sampled.append(members)
        if len(sampled) == 3:
            raise KeyboardInterrupt
        return sample(model, members, *rest)

    options = {"min_networks": 3, "draws": 50, "thin": 1, "error": 1.0, "progress": False}
    whole = ms.average_networks(*case[:3], **options)
    monkeypatch.setattr(averaging, "_sample_subset", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ms.average_networks(*case[:3], **options, checkpoint=tmp_path)
    resumed = ms.average_networks(*case[:3], **options, checkpoint=tmp_path)
    assert sampled == [(0,), (1,), (2,), (2,), (0, 1, 2)]
    assert resumed.posterior.identical(whole.posterior)
    pd.testing.assert_frame_equal(resumed.models(), whole.models())
    for change, message in (({"seed": 1}, "seed=0"), ({"constant": False}, "other data")):
        with pytest.raises(ms.SpecificationError, match=message):
            ms.average_networks(*case[:3], **options | change, checkpoint=tmp_path)
