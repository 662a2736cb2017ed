"""The commands and their options. Each command imports its implementation only when it runs."""

import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxhmm
from jaxhmm.cli._options import (
    BUNDLED,
    Columns,
    Dialect,
    Form,
    Output,
    Results,
    Search,
    Text,
    Texts,
    Whole,
    option,
)

app = typer.Typer(
    help="Hidden Markov models of any order. Start with: jaxhmm demo",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_PARAMETERS: dict[str, dict[str, inspect.Parameter]] = {}
"""Each command's options, which are also the keys of its config files."""

_TABLE = f"CSV, TSV, xlsx, Parquet, Stata or SPSS, or {BUNDLED}."
_File = Annotated[Path, typer.Argument(metavar="FILE", help=_TABLE)]
_OtherFile = Annotated[
    Path | None, typer.Argument(metavar="FILE", help=f"{_TABLE} Default: the saved fit's data.")
]
_Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A saved model or fit.")]
_Errors = Annotated[
    str, option("Output", "METHOD", "hessian (default), sandwich or bootstrap.", "--errors")
]
_FutureCovariates = Annotated[
    Texts, option("Options", "COL=VALUE", "One value, or one for each step, separated by commas.")
]


_Begin = Annotated[
    str,
    option(
        "Options", "NAME", "How the chain enters: auto (default), initial, stationary or continue."
    ),
]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxhmm {jaxhmm.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    pass


def _command(function: Callable) -> Callable:
    """Register a function as a command, with its dataclass parameters expanded into options.

    Typer sees an option for each field of such a dataclass. The function receives the dataclass,
    rebuilt from the values of those options.
    """
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)}
    flat = {
        p.name: p.replace(kind=p.KEYWORD_ONLY)
        for name in own
        for p in (
            inspect.signature(groups[name]).parameters.values() if name in groups else [own[name]]
        )
    }

    def call(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        function(**values)

    call.__signature__ = inspect.Signature(list(flat.values()))  # type: ignore[attr-defined]
    call.__annotations__ = {name: p.annotation for name, p in flat.items()}
    _PARAMETERS[function.__name__] = flat
    return app.command(function.__name__, help=function.__doc__)(call)


@_command
def demo(
    out: Annotated[Path, option("Options", "DIR", "Where the plot goes. Default: here.")] = Path(),
    recursion: Annotated[
        str, option("Options", "NAME", "bartolucci (default) is Theorem 1; auto is faster.")
    ] = "bartolucci",
) -> None:
    """Reproduce the paper's study of the S&P 500."""
    from jaxhmm.cli import _demo

    _demo.demo(out, recursion)


@_command
def fit(
    *,
    file: _OtherFile = None,
    columns: Columns,
    by: Annotated[Text, option("Data", "COL", "Fit a model of its own to each group.")] = None,
    states: Annotated[Whole, option("Model", "K", "The number of states.")] = None,
    order: Annotated[Whole, option("Model", "H", "The order of the chain. Default: 1.")] = None,
    form: Form,
    start: Annotated[Path | None, option("Search", "MODEL", "Go on from a saved fit.")] = None,
    search: Search,
    dialect: Dialect,
    output: Results,
    errors: _Errors = "hessian",
) -> None:
    """Fit a model by maximum likelihood, or one to each group."""
    if start is None and (file is None or states is None):
        raise typer.BadParameter("give a FILE and --states, or a saved model as --start")
    from jaxhmm.cli import _fitting

    _fitting.fit(file, start, by, states, order, columns, dialect, form, search, output, errors)


@_command
def select(
    *,
    file: _File,
    columns: Columns,
    states: Annotated[list[str], option("Model", "K", "Such as 1-4 or 2,4.")],
    order: Annotated[Texts, option("Model", "H", "Such as 0-2. Default: 1.")] = None,
    criterion: Annotated[
        Text, option("Model", "NAME", "bic (default), aic, icl, bic_units or held_out.")
    ] = None,
    held_out: Annotated[Path | None, option("Model", "FILE", "Data to score each fit on.")] = None,
    begin: _Begin = "auto",
    form: Form,
    search: Search,
    dialect: Dialect,
    output: Results,
    errors: _Errors = "hessian",
) -> None:
    """Fit a grid of states and orders, and choose among them."""
    grid = {
        "states": _parse_ranges(states, "states"),
        "order": _parse_ranges(order or ["1"], "order"),
    }
    from jaxhmm.cli import _fitting

    choice = grid | {"criterion": criterion or "bic", "begin": begin}
    _fitting.select(file, held_out, choice, columns, dialect, form, search, output, errors)


@_command
def decode(
    *,
    model: _Model,
    file: _OtherFile = None,
    method: Annotated[str, option("Options", "NAME", "viterbi (default) or local.")] = "viterbi",
    begin: _Begin = "auto",
    columns: Columns,
    dialect: Dialect,
    output: Output,
) -> None:
    """Give the state, and its probabilities, at each occasion."""
    from jaxhmm.cli import _using

    _using.decode(model, file, method, begin, columns, dialect, output)


@_command
def forecast(
    *,
    model: _Model,
    file: _OtherFile = None,
    steps: Annotated[int, option("Options", "N", "How far ahead. Default: 1.")] = 1,
    covariates: _FutureCovariates = None,
    plug_in: Annotated[
        bool, option("Options", None, "Take the decoded last states as known.", "--plug-in")
    ] = False,
    begin: _Begin = "auto",
    columns: Columns,
    dialect: Dialect,
    output: Output,
) -> None:
    """Forecast the next states and observations."""
    from jaxhmm.cli import _using

    _using.forecast(model, file, steps, covariates or [], plug_in, begin, columns, dialect, output)


@_command
def simulate(
    *,
    model: _Model,
    steps: Annotated[int, option("Options", "N", "The length. Default: 100.")] = 100,
    units: Annotated[Whole, option("Options", "N", "Makes it a panel.")] = None,
    seed: Annotated[int, option("Options", "N", "Reproduces the draws.")] = 0,
    covariates: _FutureCovariates = None,
    output: Output,
) -> None:
    """Draw states and observations from a saved model."""
    from jaxhmm.cli import _using

    _using.simulate(model, steps, units, seed, covariates or [], output)


@app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})
def run(
    context: typer.Context,
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file.")],
) -> None:
    """Run the job in a config file. Further options override it."""
    from jaxhmm.cli._config import arguments

    raise typer.Exit(
        app([*arguments(config, _PARAMETERS), *context.args], "jaxhmm", standalone_mode=False) or 0
    )


def _parse_ranges(words: list[str], name: str) -> list[int]:
    """Parse the values of the option `name`, such as "1-4" or "2,4", into a list of integers."""
    numbers: list[int] = []
    for part in ",".join(words).split(","):
        ends = [end.strip() for end in part.split("-", 1)]
        if not all(end.isdecimal() and len(end) < 5 for end in ends) or int(ends[0]) > int(
            ends[-1]
        ):
            raise typer.BadParameter(f"--{name} needs numbers such as 1-4 or 2,4, not {part!r}")
        numbers += range(int(ends[0]), int(ends[-1]) + 1)
    return numbers
