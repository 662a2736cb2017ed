"""The S&P 500 data of the paper. Their source and licence are in sp500-credit.txt."""

from importlib.resources import files

import pandas as pd

from jaxhmm.data._returns import log_returns


def sp500_closes() -> pd.Series:
    """Return the 1,008 daily closes of the S&P 500 from 2008-01-02 to 2011-12-29."""
    with (files("jaxhmm.data") / "sp500.csv").open() as file:
        return pd.read_csv(file, index_col="date", parse_dates=True)["close"]


def sp500_returns() -> pd.Series:
    """Return the 1,007 daily percentage log-returns of the S&P 500 that the paper analyses."""
    return log_returns(sp500_closes()).rename("return")
