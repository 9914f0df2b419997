import pickle
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import macrosvar as ms

pytestmark = pytest.mark.filterwarnings("error::macrosvar.DataWarning")


def long(wide):
    return ms.Panel(wide).to_long()


def by_row(wide):
    return pd.concat({country: wide[country] for country in wide.columns.unique(0)}, names=["country"])


@pytest.fixture
def oil(wide):
    return pd.Series(np.sin(np.arange(12.0)), index=wide.index, name="oil")


@pytest.mark.parametrize(
    "form",
    [
        lambda w: w,
        lambda w: w.swaplevel(axis=1),
        lambda w: w.rename_axis(columns=[None, None]).to_timestamp(),
        lambda w: {country: w[country] for country in w.columns.unique(0)},
        long,
        lambda w: long(w).astype({"date": str, "country": "category"}).rename(columns={"series": "Variable"}),
        lambda w: long(w).set_index(["country", "series", "date"]),
        lambda w: long(w).set_index("date"),
        by_row,
        lambda w: by_row(w).rename_axis([None, None]),
        lambda w: by_row(w).reset_index(),
    ],
)
def test_every_form_gives_the_same_panel(wide, form):
    assert_frame_equal(ms.Panel(form(wide)).frame, wide)


def test_named_columns_and_shuffled_rows(wide):
    rows = long(wide).set_axis(["t", "who", "what", "x"], axis=1).sample(frac=1, random_state=0)
    with pytest.raises(ms.DataError, match="country_column="):
        ms.Panel(rows)
    panel = ms.Panel(rows, date_column="t", country_column="who", series_column="what", value_column="x")
    assert_frame_equal(panel.frame[wide.columns], wide)


def test_labels(wide, oil):
    panel = ms.Panel(wide, oil)
    assert panel.countries == ("US", "NA", "DEU")
    assert panel.series == ("y", "r.3m", "eq")
    assert panel.variables == tuple(wide.columns)
    assert panel.series_of("DEU") == ("y",)
    assert panel.countries_with("r.3m") == tuple(panel.by_country("r.3m")) == ("US", "NA")
    assert panel["NA", "eq"].equals(wide["NA", "eq"])
    assert panel.global_series["oil"].equals(oil) and panel[panel.GLOBAL, "oil"].equals(oil)
    assert ("NA", "eq") in panel and ("US", "eq") not in panel
    assert "eq (1 of 3)" in repr(panel)
    assert pickle.loads(pickle.dumps(panel)).frame.equals(wide)
    with pytest.raises(ms.SpecificationError, match="Did you mean 'DEU'"):
        panel["DE"]


def test_a_panel_cannot_be_changed_from_outside(wide):
    panel, before = ms.Panel(wide), wide.copy()
    for frame in (wide, panel.frame, panel["US"], panel.to_frame()):
        frame.iloc[0, 0] = 99
    assert_frame_equal(panel.frame, before)


def test_select(wide, oil):
    panel = ms.Panel(wide, oil)
    part = panel.select(["NA", "US"], ["r.3m", "y", "oil"], start=2001, end="Q2 2002")
    assert_frame_equal(
        part.frame, wide.loc["2001Q1":"2002Q2", [("NA", "r.3m"), ("NA", "y"), ("US", "r.3m"), ("US", "y")]]
    )
    assert list(part.global_series) == list(panel.select("DEU").global_series) == ["oil"]
    with pytest.warns(ms.DataWarning, match="Left out 'US', 'DEU'"):
        assert panel.select(series="eq").variables == (("NA", "eq"),)
    with pytest.raises(ms.SpecificationError, match="No date is left"):
        panel.select(start=2030)


def test_aggregate(wide):
    with pytest.warns(ms.DataWarning, match="'r.3m' without 'DEU'"):
        panel = ms.Panel(wide).aggregate("R", ["DEU", "US"], {"US": 30, "DEU": 10, "NA": 5})
    assert panel.countries == ("R", "NA")
    np.testing.assert_allclose(panel["R", "y"], 0.75 * wide["US", "y"] + 0.25 * wide["DEU", "y"])
    np.testing.assert_allclose(panel["R", "r.3m"], wide["US", "r.3m"])
    with pytest.raises(ms.DataError, match="'DEU'"):
        ms.Panel(wide).aggregate("R", ["DEU", "US"], {"US": 30})
    with pytest.raises(ms.SpecificationError, match="cannot be called 'NA'"):
        ms.Panel(wide).aggregate("NA", ["DEU", "US"], {"US": 1, "DEU": 1})


def test_ragged_ends_include_the_global_series(wide, oil):
    with pytest.warns(ms.DataWarning, match=r"12 to 10 dates.*2 at the start, where \('global', 'oil'\)"):
        assert len(ms.Panel(wide, oil[2:])) == 10


@pytest.mark.parametrize("allowed", ["eq", ["eq"], ("NA", "eq"), [("NA", "eq")]])
def test_allowed_gaps_survive_selection(wide, allowed):
    wide.iloc[5, 4] = np.nan
    assert ms.Panel(wide, allow_missing=allowed).select("NA").missing == (("NA", "eq"),)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(index=5), r"\('US', 'y'\) is missing at 2001Q2"),
        (lambda t: pd.concat([t, t[5:6]]), r"2001Q2 appears more than once for \('US', 'y'\)"),
        (lambda t: t.assign(value=t["value"].astype(object).mask(t.index == 5, "x")), r"\('US', 'y'\) at 2001Q2"),
        (lambda t: t.assign(value=t["value"].mask(t.index < 12, 1)), r"\('US', 'y'\) is constant"),
        (lambda t: t[t["date"] < "2000Q3"], "Too few rows"),
        (lambda t: t.assign(country=t["country"].mask(t["country"] == "NA")), "code NA"),
    ],
)
def test_faults_name_series_and_date(wide, spoil, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Panel(spoil(long(wide)))


def test_a_copy_of_a_series_is_read_and_only_a_model_that_uses_it_refuses(shared):
    folder = shared / "data" / "panel_svar"
    panel, weights = ms.read_panel(folder / "panel.csv"), ms.read_weights(folder / "weights.csv")
    np.testing.assert_array_equal(panel["AU", "rate"], panel["AU", "short_rate"])
    equations = ms.StructuralEquations.open_economy(channel="short_rate")
    for build in (ms.GVAR, ms.TVPGVAR, partial(ms.PanelSVAR, equations=equations)):
        with pytest.raises(ms.DataError, match=r"\('AU', 'short_rate'\) is collinear with \('AU', 'rate'\)"):
            build(panel, weights, 1)
    with pytest.warns(ms.DataWarning, match="leaves out 'log_gdp', 'short_rate'"):
        assert ms.PanelSVAR(panel, weights.matrix()).structure.observations.shape == (155, 28)


def test_one_frequency(wide, oil):
    with pytest.raises(ms.DataError, match="to_frequency"):
        ms.Panel(wide, oil.set_axis(pd.period_range("2000-01", periods=12, freq="M")))


@pytest.mark.parametrize(("method", "name"), [("to_csv", "p.csv"), ("to_excel", "p.xlsx")])
def test_files_round_trip(wide, oil, tmp_path, method, name):
    panel = ms.Panel(wide.rename(columns={"US": "=US", "eq": "-eq"}), oil, simulated=True)
    getattr(panel, method)(tmp_path / name)
    again = ms.read_panel(tmp_path / name)
    assert_frame_equal(again.to_frame(), panel.to_frame(), check_exact=True)
    assert again.simulated


@pytest.mark.parametrize(
    "write",
    [
        lambda w, p: w.to_csv(p),
        lambda w, p: w.swaplevel(axis=1).to_csv(p),
        lambda w, p: w.rename_axis(index=None, columns=[None, None]).to_csv(p),
        lambda w, p: w.T.to_csv(p),
        lambda w, p: by_row(w).to_csv(p, sep=";", decimal=","),
        lambda w, p: long(w).to_csv(p),
    ],
)
def test_read_panel_layouts(wide, tmp_path, write):
    write(wide, tmp_path / "p.csv")
    assert_frame_equal(ms.read_panel(tmp_path / "p.csv").frame, wide)


def test_merged_header_cells(wide, tmp_path):
    wide.to_timestamp().to_excel(tmp_path / "p.xlsx")
    assert_frame_equal(ms.read_panel(tmp_path / "p.xlsx").frame, wide)
    assert_frame_equal(ms.read_table(tmp_path / "p.xlsx"), wide)


def test_headings_are_split_only_on_request(wide, tmp_path):
    wide.set_axis([".".join(pair) for pair in wide], axis=1).to_csv(tmp_path / "p.csv")
    with pytest.raises(ms.DataError, match=r"separator='\.'"):
        ms.read_panel(tmp_path / "p.csv")
    assert_frame_equal(ms.read_panel(tmp_path / "p.csv", separator=".").frame, wide)


def test_a_column_for_each_country(save):
    path = save("date,NA,US\n2000,1,5\n2001,3,4\n2002,2,8\n")
    assert ms.read_panel(path, name="y").variables == (("NA", "y"), ("US", "y"))
    with pytest.warns(ms.DataWarning, match="taken as countries"):
        ms.read_panel(path)


def test_numeric_country_codes_and_a_global_file(save):
    rows = "".join(f"{code},{2000 + k},{code % 7 * k * k}\n" for code in (111, 134) for k in range(4))
    oil = save("year,oil\n2000,1\n2001,3\n2002,2\n2003,5\n", "oil.csv")
    panel = ms.read_panel(save("country,year,y\n" + rows), global_series=oil)
    assert panel.countries == ("111", "134")
    assert panel["111", "y"].tolist() == [0, 6, 24, 54]
    assert panel.global_series["oil"].tolist() == [1, 3, 2, 5]


def test_selection_comes_before_the_checks(wide, tmp_path):
    wide.iloc[3, 0] = np.nan
    wide.to_csv(tmp_path / "p.csv")
    assert len(ms.read_panel(tmp_path / "p.csv", countries=["NA"])) == 12
    assert len(ms.read_panel(tmp_path / "p.csv", start=2001)) == 8


def test_plot(wide, oil):
    figure = ms.Panel(wide, oil).plot()
    assert [axes.get_title() for axes in figure.axes] == ["y", "r.3m", "eq", "oil (global)"]
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), wide["NA", "y"])
    assert [text.get_text() for text in figure.legends[0].texts] == ["US", "NA", "DEU"]
    many = ms.simulate.global_var(12, 1, 20).data.plot()
    assert len(many.axes[0].lines) == 13 and many.get_suptitle() == "Simulated data"


def test_a_notebook_shows_each_figure_of_the_data_once(monkeypatch):
    shown, world = [], ms.simulate.global_var(["$a_$", "b"], ["$y_$"], 12)
    figures = world.data.plot(), world.weights.plot()
    monkeypatch.setattr("matplotlib.get_backend", lambda: "inline")
    monkeypatch.setattr("IPython.display.display", shown.append)
    for figure in figures:
        figure._ipython_display_()
    assert len(shown) == 2 and not plt.get_fignums()  # the backend would show any open figure again


def test_a_ragged_panel_keeps_every_date_on_request(tmp_path):
    frame = ms.simulate.global_var(3, 2, 30).data.to_frame()
    frame.iloc[:8, :2] = frame.iloc[-3:, 5] = np.nan
    with pytest.warns(ms.DataWarning, match='allow_missing=True here and missing="draw"'):
        assert len(ms.Panel(frame)) == 19
    frame.iloc[15, 3] = np.nan
    ms.Panel(frame, allow_missing=True).to_csv(tmp_path / "panel.csv")
    panel = ms.read_panel(tmp_path / "panel.csv", allow_missing=True)
    pd.testing.assert_frame_equal(panel.to_frame()[frame.columns], frame)
    assert set(panel.select(start=frame.index[10]).missing) == {frame.columns[3], frame.columns[5]}
