"""How a US policy shock reached Germany, 1973-1998, on data that statsmodels ships."""

from pathlib import Path

import numpy as np
import pandas as pd

import macrosvar as ms
from macrosvar.studies.study import interval

US = ["us_output", "us_inflation", "us_bill_rate"]
QUESTION = (
    "What does an unexpected tightening by the Fed do in Germany? The shock is the error of a policy rule in which the "
    "US bill rate rises with US output and inflation. Germany cannot affect the United States. Horizons are quarters."
)
SOURCES = (
    "Real data, 1973-1998, as shipped with statsmodels. United States: FRED (macrodata). Germany: Lütkepohl's data "
    "set E6 (interest_inflation). Output is 100 times the log of real GDP; rates and inflation are in percent a year. "
    "German inflation is summed over four quarters, since it is not seasonally adjusted."
)


def load_data() -> pd.DataFrame:
    """US output, inflation and bill rate, with German inflation and the long rate."""
    from statsmodels.datasets import interest_inflation, macrodata

    us, germany = (
        table.set_axis(
            pd.PeriodIndex.from_fields(year=table.year.astype(int), quarter=table.quarter.astype(int), freq="Q")
        )
        for table in (macrodata.load_pandas().data, interest_inflation.load_pandas().data)
    )
    series = {
        "us_output": 100 * np.log(us["realgdp"]),
        "us_inflation": us["infl"],
        "us_bill_rate": us["tbilrate"],
        "german_inflation": 100 * germany["Dp"].rolling(4).sum(),
        "german_long_rate": 100 * germany["R"],
    }
    return pd.DataFrame(series).loc["1973Q1":"1998Q4"].rename_axis("date")


def run(out: Path) -> pd.DataFrame:
    """Write ``report.html`` and ``shocks.nc`` into the folder ``out``, and return a table of responses."""
    fit = ms.SVAR(load_data(), lags=4, foreign_block=US).sample(seed=0)
    policy = ms.Shock(
        "us_policy",
        ms.Equation("us_bill_rate", {"us_output": "+", "us_inflation": "+"}),
        ms.Response("us_bill_rate", "+"),
        block="foreign",
    )
    shocks = fit.identify(ms.SignRestrictions(policy), draws=4000, seed=0, progress=True)
    shocks.save(out / "shocks.nc")
    ms.write_report(shocks, out / "report.html", title="A US policy shock in Germany", notes=[QUESTION, SOURCES])

    summary = shocks.irf(horizons=[0, 4, 8]).sel(shock="us_policy").summary()
    table = summary.apply(interval, axis=1).unstack("horizon").reindex(summary.index.unique("response"))
    return table.set_axis(["on impact", "after 1 year", "after 2 years"], axis=1).rename_axis(None)
