"""The paper's data. Its source and licence are in sp500-credit.txt."""

from importlib.resources import files

import pandas as pd

from jaxhmm.data._returns import log_returns


def sp500_closes() -> pd.Series:
    """The 1,008 daily closes of the S&P 500 from 2008-01-02 to 2011-12-29."""
    with (files("jaxhmm.data") / "sp500.csv").open() as file:
        return pd.read_csv(file, index_col="date", parse_dates=True)["close"]


def sp500_returns() -> pd.Series:
    """The paper's 1,007 percentage log-returns."""
    return log_returns(sp500_closes()).rename("return")
