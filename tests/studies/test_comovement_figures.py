"""The comovement study's numbers against the captions of the paper's appendix."""

import re

import pytest

import macrosvar as ms
from macrosvar.studies import comovement
from macrosvar.studies.comovement_figures import APPENDIX_E, numbers
from macrosvar.studies.study import Options


@pytest.mark.parametrize(
    ("variation", "words"),
    [
        ("no global shocks", "without global shocks"),
        ("four global shocks", "four global shocks"),
        ("eight lags", "8 lags"),
        ("to mid-2007", "2007:Q2"),
        ("claims as weights for rates", "LBS claim"),
        ("foreign rate in the rule", "foreign interest rates"),
        ("foreign output in supply", "supply equation"),
        ("rate differential", "differentials"),
        ("channel: stock_prices", "stock prices"),
        ("channel: term_spread", "term spread"),
        ("channel: imports", "imports"),
    ],
)
def test_a_variation_has_the_papers_numbers(shared, variation, words):
    text = (shared / "papers" / "camehl_vonschweinitz_2023_appendix.txt").read_text(encoding="utf-8")
    captions = re.findall(r"\*\*Figure (E\.\d+):\*\*(.*)", text)
    assert numbers(variation) == [number for number, caption in captions if words in caption]


def test_every_figure_of_appendix_e_that_is_not_shown_has_its_reason():
    fits = ms.Fits({"no trend": None}, {"eight lags": ms.SamplingError("It failed.")})
    omitted = comovement.omitted(comovement.simulate(countries=3), Options(simulated=True), fits)
    reasons = {int(number): why for what, why in omitted.items() for number in re.findall(r"E\.(\d+)", what)}
    assert set(reasons) == set(range(18, 62)) - {20, 39}
    for number, words in {18: "--full", 21: "It failed.", 24: "banking", 58: "panel.csv"}.items():
        assert words in reasons[number]


def test_the_variations_are_those_of_appendix_e():
    names = [name for name, _ in comovement.variations(comovement.simulate(countries=3))]
    assert names[0] == comovement.MAIN_TEXT
    assert names[1:] == [name for name in APPENDIX_E if "weights" not in name and "channel" not in name]
