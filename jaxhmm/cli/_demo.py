"""`jaxhmm demo`, which reproduces the paper's study of the S&P 500."""

from pathlib import Path

import typer

import jaxhmm
from jaxhmm.cli import _figures, _output, _paper
from jaxhmm.cli._fitting import was_interrupted
from jaxhmm.cli._messages import say
from jaxhmm.data import sp500_returns


def demo(folder: Path, recursion: str) -> None:
    _output.prepare(folder)
    say("note", "fitting 12 models to the daily returns of the S&P 500, 2008 to 2011")
    returns = sp500_returns().rename("the S&P 500")
    grid = jaxhmm.select(
        returns, _paper.STATES, _paper.ORDERS, emission="volatility", recursion=recursion
    )
    if was_interrupted(grid, _paper.STATES, _paper.ORDERS):
        raise typer.Exit(130)
    print(_paper.grid_table(grid), _paper.estimates_table(grid.fits[_paper.CHOICE]), sep="\n\n")
    if _figures.write(folder, {"regimes": _figures.regimes(grid.best, returns=True)}):
        say("note", f"the plot of the regimes is {folder / 'regimes.png'}")
