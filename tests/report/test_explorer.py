"""The explorer in a real browser, against NumPy's quantiles of the draws. All data are simulated."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import macrosvar as ms
from macrosvar.cli import main
from macrosvar.report import gathering
from macrosvar.report.views import summarized
from macrosvar.structure.labels import Labels

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.ConvergenceWarning")

LEVELS = [0.5, 0.16, 0.84]
EURO, SIZES = {"euro": ["DE", "FR"]}, {"DE": 3.0, "FR": 1.0}


@pytest.fixture(scope="module")
def made():
    return ms.simulate.global_var(["US", "DE", "FR"], ["y", "r"], dates=60)


@pytest.fixture(scope="module")
def shocks(made):
    """A conjugate VAR with a panel's labels, which compiles far sooner than a global VAR."""
    table = made.data.to_frame()
    flat = table.set_axis(table.columns.map(".".join), axis=1)
    fit = ms.SVAR(flat, 1, prior=ms.ConjugateMinnesota()).sample(draws=50, progress=False)
    return replace(fit, structure=replace(fit.structure, observations=table)).identify(ms.Cholesky())


def synthetic(countries=33, shocks=3, dates=140, draws=12):
    """Damped waves that drift, as a global VAR's responses do: for 33 countries, 174 of them."""
    pairs = [(f"C{i:02}", f"s{j}") for i in range(countries) for j in range(6 if i < 9 else 5)]
    rng, horizons = np.random.default_rng(0), np.arange(21, dtype="f4")[:, None, None, None]

    def drifting(centre, spread):
        walk = rng.normal(0, 0.03, (draws, 1, len(pairs), shocks, dates)).cumsum(axis=-1)
        return (centre + spread * (rng.normal(size=(len(pairs), shocks, 1)) + walk)).astype("f4")

    values = drifting(0, 1) * np.exp(-np.abs(drifting(0.1, 0.03)) * horizons) * np.cos(drifting(0.2, 0.1) * horizons)
    coords = {"horizon": range(21), **Labels(pairs).coords("response"), "shock": [f"e{i}" for i in range(shocks)]}
    coords["date"] = pd.period_range("1980Q1", periods=dates, freq="Q")
    return ms.Estimate(xr.DataArray(values, coords, ("draw", "horizon", "response", "shock", "date"), "response"))


def content(explorer):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', explorer.html)[1])


def choose(page, tab=None, **labels):
    if tab is not None:
        page.get_by_role("tab", name=tab, exact=True).click()
        page.get_by_role("tab", name=tab, exact=True, selected=True).wait_for()
    for name, label in labels.items():
        if isinstance(label, int):
            page.fill(f"input[name='{name}']", str(label))
        else:
            page.select_option(f"select[name='{name}']", label=label)


def ranking(page):
    rows = [row.split("\t") for row in page.inner_text("#table tbody").strip().split("\n")]
    return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows]).astype(float)


def downloaded(page, which):
    with page.expect_download() as started:
        page.click(f"#download-{which}")
    return pd.read_csv(started.value.path())


def test_a_reader_picks_and_gets_the_posteriors_numbers(shocks, made, visit, tmp_path):
    path = tmp_path / "page.html"
    ms.explore(shocks, path, horizon=8, regions=EURO, weights=SIZES)
    page, paths = visit(path), shocks.irf(8).draws.sel(shock="US.r")
    choose(page, shock="US.r", series="r", horizon=2)
    draws = {country: paths.sel(response=f"{country}.r").to_numpy() for country in ("US", "DE", "FR")}
    draws["euro"] = 0.75 * draws["DE"] + 0.25 * draws["FR"]
    expected = pd.DataFrame({name: np.quantile(own[:, 2], LEVELS) for name, own in draws.items()}).T
    pd.testing.assert_frame_equal(ranking(page), expected.sort_values(0, ascending=False), rtol=5e-4, atol=0)
    assert page.locator("#ranking .ytick").all_text_contents() == list(ranking(page).index)

    page.get_by_role("button", name="None").click()
    page.check("input[value='euro']")
    exact = np.quantile(draws["euro"], LEVELS, axis=0)
    lower, upper, median = page.evaluate("document.getElementById('chart').data.map(trace => trace.y)")
    np.testing.assert_allclose([median, lower, upper], exact, rtol=1e-6)
    table = downloaded(page, "chart")
    assert table.iloc[3, :4].tolist() == ["euro", "r", "US.r", 3]
    np.testing.assert_allclose(table[["median", "lower", "upper"]].T, exact, rtol=1e-6)
    page.locator("#ranking .point").first.hover(force=True)
    hovered = page.locator("#ranking .hovertext").text_content()
    assert hovered.startswith(f"{expected[0].idxmax()}: {expected[0].max():#.4g} [")

    choose(page, "Variance shares")
    shares = shocks.fevd(8).draws.sel(shock="US.r", response="DE.r", horizon=2)
    np.testing.assert_allclose(ranking(page).loc["DE"], np.quantile(shares, LEVELS), rtol=5e-4)

    choose(page, "Historical decomposition")
    page.check("input[value='FR']")
    data = made.data.by_country("r")["FR"].iloc[1:]
    np.testing.assert_allclose(downloaded(page, "chart").groupby("date")["mean"].sum(), data, atol=1e-5)

    table = shocks.fit.connectedness(8, by="country").table()
    choose(page, "Connectedness", member="DE")
    np.testing.assert_allclose(ranking(page)[0][["US", "FR"]], table.loc["DE", ["US", "FR"]], rtol=5e-4)
    choose(page, rank="its column: what it gives")
    np.testing.assert_allclose(ranking(page)[0][["US", "FR"]], table.loc[["US", "FR"], "DE"], rtol=5e-4)
    choose(page, "Net connectedness")
    np.testing.assert_allclose(ranking(page)[0], table.loc["net", ranking(page).index], rtol=5e-4)


def test_labels_stay_text_and_a_notebook_shows_the_page(visit, tmp_path):
    labels = ["<b>R&D</b>", "</script> x", '=1+1, "so"', "%{y} $a$ Zürich"]
    values = np.array([1, -2e-30, 3e30, np.nan])[:, None] * np.ones((5, 4, 3))
    estimate = ms.Estimate(xr.DataArray(values, {"unit": labels, "horizon": range(3)}, ("draw", "unit", "horizon")))
    explorer = ms.explore({"<i>tab</i>": estimate}, title="<u>A</u>", notes="a < b")
    (path := tmp_path / "notebook.html").write_text(f"<meta charset=utf-8>{explorer._repr_html_()}", encoding="utf-8")
    frame = visit(path, framed=True)
    order = [labels[i] for i in (2, 0, 1, 3)]
    assert frame.locator("#ranking .ytick").all_text_contents() == order
    assert frame.locator("#chart .legendtext").all_text_contents() == labels[:1]
    assert frame.locator("h1, .note, #tabs").all_text_contents() == ["<u>A</u>", "a < b", "<i>tab</i>"]
    assert frame.locator("b, i, u").count() == 0
    with frame.page.expect_download() as started:
        frame.click("#download-ranking")
    table = pd.read_csv(started.value.path())
    assert table["unit"].tolist() == [f"'{order[0]}", *order[1:]]
    np.testing.assert_allclose(table["median"], [3e30, 1, -2e-30, np.nan], rtol=1e-6)


@pytest.mark.slow
def test_33_countries_at_140_dates_fit_in_15_megabytes(visit, tmp_path):
    estimate, path = synthetic(), tmp_path / "large.html"
    ms.explore(estimate, path, regions={"all": [f"C{i:02}" for i in range(33)]})
    assert path.stat().st_size < 15e6
    page = visit(path)
    choose(page, shock="e2", series="s3", horizon=7, date=101)
    own = estimate.sel(shock="e2", series="s3", horizon=7, date="2005Q2").draws
    table = downloaded(page, "ranking").set_index("country")
    assert set(table["date"]) == {"2005Q2"}
    expected = np.quantile(np.column_stack([own, own.mean("response")]), LEVELS, axis=0).T
    rounding = 2**-12 + 5e-4  # in the page, and to four digits in the table
    np.testing.assert_allclose(table.loc[[*own["country"].values, "all"], "median":], expected, rounding, 1e-7)


@pytest.mark.slow
def test_a_network_model_shows_its_effects_and_networks(visit, tmp_path):
    made = ms.simulate.network(6, 36, gamma=(0.7, 0.3))
    fit = ms.NetworkSAR(made.data, made.regressors, made.weights).sample(draws=100, progress=False)
    (name, weights), unit = next(iter(made.weights.items())), made.data.columns[2]
    ms.explore({"fit": fit, "given": weights}, tmp_path / "page.html")
    page = visit(tmp_path / "page.html")
    emitted = fit.effects(["unit", "year"], direction="emitted").draws.sel(effect="total", unit=unit, year=1982)
    np.testing.assert_allclose(ranking(page).loc[unit], np.quantile(emitted, LEVELS), rtol=5e-4)
    for tab, labels in (("fit: Networks", {"network": name, "year": 1}), ("given", {})):
        choose(page, tab, member=unit, **labels)
        row = weights.matrix(year=1981).loc[unit].drop(unit).sort_values(ascending=False)
        np.testing.assert_allclose(ranking(page)[0][row.index], row, rtol=5e-4)


@pytest.mark.slow
def test_a_model_that_drifts_has_every_view_by_date(visit, tmp_path):
    shocks = ms.load(Path(__file__).parents[1] / "fixtures/0.1.0/tvp_gvar.shocks.nc")
    ms.explore(shocks, tmp_path / "page.html", horizon=4)
    page, shock = visit(tmp_path / "page.html"), ("A", "r")
    for tab, estimate in (("Responses", shocks.irf(4)), ("Variance shares", shocks.fevd(4))):
        for place, date in enumerate(["1982Q1", "1985Q1"]):
            choose(page, tab, shock="A.r", series="r", horizon=2, date=place, **{"draw along": "date"})
            draws = estimate.sel(shock=shock, response=("B", "r"), horizon=2, date=date).draws
            np.testing.assert_allclose(ranking(page).loc["B"], np.quantile(draws, LEVELS), rtol=5e-4)
    choose(page, "Total connectedness")
    total = shocks.fit.connectedness(4, by="country", date="1985Q1").total.draws.mean()
    assert ranking(page).iloc[0, 0] == pytest.approx(100 * float(total), rel=5e-4)


def test_an_explosive_draw_does_not_swamp_the_bars():
    values = np.random.default_rng(0).uniform(size=(100, 30, 2, 2))
    values[0, :, 1] *= 1e6
    coords = {"response": ["calm", "wild"], "shock": ["a", "b"]}
    draws = xr.DataArray(values, coords, ("draw", "date", "response", "shock"), "historical decomposition")
    means = summarized(ms.Estimate(draws), 0.68, stacked=True).sel(statistic="mean")
    np.testing.assert_allclose(means.sel(response="wild"), values[1:, :, 1].mean(axis=0))
    np.testing.assert_allclose(means.sel(response="calm"), values[:, :, 0].mean(axis=0))


def test_a_small_limit_thins_the_dates_and_says_so():
    explorer = ms.explore(synthetic(countries=6, shocks=1, dates=80, draws=3), max_megabytes=2.4)
    (view,) = content(explorer)["views"]
    dates = view["axes"][-1]["labels"]
    assert len(explorer.html) < 2.4e6
    assert (dates[0], dates[-1]) == ("1980Q1", "1999Q4")
    assert 2 < len(dates) < 80
    assert f"{len(dates)} of 80 dates" in view["notes"][0]


@pytest.mark.slow
def test_responses_in_pieces_are_the_same_and_cumulated_series_say_so(shocks, monkeypatch):
    asked = {"horizon": 8, "cumulative": {"series": "y"}, "progress": False}
    whole = content(ms.explore(shocks, **asked))["views"][0]
    assert whole["axes"][0]["series"][-2:] == ["y (cumulated)", "r"]
    monkeypatch.setattr(gathering, "_AT_ONCE", 3 * 200 * 9 * 6)
    monkeypatch.setattr(gathering, "_FEWEST_DRAWS", 50)
    responses, shares, decomposition, *_ = content(ms.explore(shocks, **asked))["views"]
    assert responses == whole
    assert shares["axes"][-1]["labels"] == ["0", "1", "4", "8"]
    assert "From 50 of 200 draws." in decomposition["notes"]
    (one,) = content(ms.explore(shocks.irf(8, cumulative=True).sel(response="DE.y", shock="US.r", horizon=3)))["views"]
    assert set(one["axes"][0]["labels"][0].split(", ")) == {"horizon 3", "response DE.y (cumulated)", "shock US.r"}


def test_the_command_explores_a_fit_and_the_plain_report_has_no_script(shocks, tmp_path, capsys):
    shocks.fit.save(saved := tmp_path / "fit.nc")
    assert main(["report", str(saved), "--interactive", "--horizon", "8", "--region", "euro=DE,FR"]) == 0
    page = saved.with_suffix(".html").read_text(encoding="utf-8")
    assert "these are generalised responses" in page
    assert "Historical decomposition: left out. A historical decomposition needs uncorrelated shocks" in page
    assert '"regions": ["euro"]' in page
    assert main(["report", str(saved)]) == 0
    assert "<script" not in saved.with_suffix(".html").read_text(encoding="utf-8")
    assert main(["report", str(saved), "--shocks", "US.r"]) == 1
    assert "--interactive" in capsys.readouterr().err


def test_bad_requests_are_named_and_leave_no_file(shocks, tmp_path):
    for result, options, words in [
        (pd.DataFrame(), {}, "not DataFrame"),
        ({}, {}, "nothing to explore"),
        (shocks, {"shocks": "oil"}, "'oil'"),
        (shocks, {"regions": {"euro": ["IT"]}}, "'IT'"),
        (shocks, {"regions": {"DE": ["DE", "FR"]}}, "name of a country"),
        (shocks, {"weights": SIZES}, "regions="),
        (shocks, {"dates": "1990Q1"}, "several dates"),
        (shocks.irf(8), {"size": 1}, r"'size' is for shocks"),
    ]:
        with pytest.raises(ms.SpecificationError, match=words):
            ms.explore(result, tmp_path / "page.html", horizon=8, **options)
    assert not list(tmp_path.iterdir())
