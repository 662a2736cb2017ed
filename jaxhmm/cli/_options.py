"""The options that commands share, in groups. None stands for the library's own default."""

import contextlib
import json
import re
from collections.abc import Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

BUNDLED = "bundled:sp500"
"""The file name that stands for the S&P 500 data that come with jaxhmm."""

Text = str | None
Texts = list[str] | None
Whole = int | None
Switch = bool | None


def option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    """Return a Typer option that --help lists under the heading `panel`."""
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False
    )


def given_options(group: Any) -> dict[str, Any]:
    """Return the options in a group that the user has set."""
    return {name: value for name, value in asdict(group).items() if value not in (None, [])}


def parse_value(text: str) -> Any:
    """Parse the text as JSON or as a float, and return it unchanged if it is neither."""
    with contextlib.suppress(ValueError):
        return json.loads(text)
    with contextlib.suppress(ValueError):
        return float(text)
    return text


def parse_pairs(words: list[str], name: str, keys: Collection[str] = ()) -> dict[str, str]:
    """Parse the KEY=VALUE arguments of the option `name` into a dict.

    An argument is split at its last equals sign. If it begins with one of `keys`, it is split after
    that key, so that the value may hold an equals sign.
    """
    for word in words:
        if "=" not in word:
            raise ValueError(f"--{name} needs KEY=VALUE, not {word!r}")
    starts = [[key for key in keys if word.startswith(f"{key}=")] for word in words]
    cuts = [
        len(max(own, key=len)) if own else w.rindex("=")
        for w, own in zip(words, starts, strict=True)
    ]
    return {word[:cut]: word[cut + 1 :] for word, cut in zip(words, cuts, strict=True)}


@dataclass(frozen=True)
class Columns:
    """These options say how a table becomes `Data`. They are saved with a fit."""

    response: Annotated[Texts, option("Data", "COL", "What to model. Repeat for several.")] = None
    unit: Annotated[Texts, option("Data", "COL", "The units of a panel. Repeat for several.")] = (
        None
    )
    time: Annotated[
        Texts, option("Data", "COL", "Orders the rows. Repeat for several. Default: a date column.")
    ] = None
    wide: Annotated[
        Switch,
        option("Data", None, "A row for each unit: --response names the waves, or their stem."),
    ] = None
    keep_order: Annotated[Switch, option("Data", None, "Ignore date columns.")] = None
    log_returns: Annotated[Switch, option("Data", None, "Turn prices into % log-returns.")] = None
    weight: Annotated[Text, option("Data", "COL", "The weight of each unit.")] = None
    weight_kind: Annotated[Text, option("Data", "KIND", "frequency or survey.")] = None
    known_states: Annotated[Text, option("Data", "COL", "Known states, such as 1 or 0|2.")] = None
    lags: Annotated[Whole, option("Data", "P", "Regress on earlier responses.")] = None
    time_step: Annotated[Whole, option("Data", "N", "The step of whole-number times.")] = None
    step: Annotated[Text, option("Data", "STEP", "The step of any times, such as 1h; or rows.")] = (
        None
    )
    fill_gaps: Annotated[Switch, option("Data", None, "Carry covariates over gaps.")] = None
    missing: Annotated[Texts, option("File", "TEXT", "A missing value, such as -999.")] = None


@dataclass(frozen=True)
class Dialect:
    """These options settle what the format of a file leaves ambiguous."""

    date_order: Annotated[Text, option("File", "ORDER", "dmy, mdy or ymd.")] = None
    decimal: Annotated[Text, option("File", "MARK", "A point or a comma.")] = None
    encoding: Annotated[Text, option("File", "NAME", "Such as cp1250.")] = None
    sheet: Annotated[Text, option("File", "NAME", "A name, or a position from 1.")] = None
    header_row: Annotated[Whole, option("File", "N", "Counted from 1; 0 for none.")] = None
    delimiter: Annotated[Text, option("File", "CHAR", "One character, or tab.")] = None


_FAMILIES = (
    "normal (default), volatility, multivariate_normal, student_t, normal_mixture, categorical, "
    "poisson, negative_binomial, binomial, gamma, weibull, lognormal, beta, von_mises, "
    "wrapped_cauchy or autoregressive; or COL=NAME for each response."
)
_REGRESSION = re.compile(r"((?:.+\.)?[a-z_]+)=(.+)")
_Covariates = Annotated[Texts, option("Model", "COL", "Repeat for several.")]


@dataclass(frozen=True)
class Form:
    """These options describe the model, apart from its number of states and its order."""

    emission: Annotated[Texts, option("Model", "NAME", _FAMILIES)] = None
    emission_options: Annotated[
        Texts, option("Model", "KEY=VALUE", "Such as covariance=tied or COL.components=3.")
    ] = None
    transition: Annotated[
        Text, option("Model", "FORM", "free (default), by_time, mtd or continuous.")
    ] = None
    initial: Annotated[Text, option("Model", "FORM", "free (default) or stationary.")] = None
    initial_covariates: _Covariates = None
    transition_covariates: _Covariates = None
    emission_covariates: Annotated[
        Texts, option("Model", "COL", "Repeat for several. PARAMETER=COL acts on that parameter.")
    ] = None
    pseudocounts: Annotated[Texts, option("Model", "COUNT", "A number, or TABLE=COUNT.")] = None
    shared: Annotated[Texts, option("Model", "NAME", "A parameter common to all states.")] = None
    dwell: Annotated[Text, option("Model", "FAMILY", "Of stays: poisson or negative_binomial.")] = (
        None
    )
    classes: Annotated[Whole, option("Model", "C", "Latent classes of units.")] = None
    class_covariates: _Covariates = None
    class_emissions: Annotated[Switch, option("Model", None, "An emission for each class.")] = None

    @property
    def covariates(self) -> list[str]:
        """The names of all columns that the model reads as covariates, binomial trials included."""
        groups = self.initial_covariates, self.transition_covariates, self.class_covariates
        options = parse_pairs(self.emission_options or [], "emission-options").items()
        trials = [
            v
            for k, v in options
            if k.rpartition(".")[2] == "trials" and isinstance(parse_value(v), str)
        ]
        every = (*groups, *self._regressions.values(), trials)
        return [name for group in every for name in group or ()]

    @property
    def _regressions(self) -> dict[str, list[str]]:
        """The covariates of each emission parameter. The key "" stands for the main parameter."""
        found: dict[str, list[str]] = {}
        for word in self.emission_covariates or ():
            name, names = match.groups() if (match := _REGRESSION.fullmatch(word)) else ("", word)
            found.setdefault(name, []).extend(
                map(str, parse_value(names)) if name and names[0] == "[" else [names]
            )
        return found

    def keywords(self) -> dict[str, Any]:
        """Return these options as keywords of `jaxhmm.fit`."""
        keywords = given_options(self)
        for name in keywords.keys() & {"emission", "pseudocounts"}:
            first, *others = words = keywords[name]
            found = parse_pairs(words, name) if others or "=" in first else {"": first}
            values = {key: parse_value(value) for key, value in found.items()}
            if name == "pseudocounts" and not all(
                type(v) in (int, float, list) for v in values.values()
            ):
                raise ValueError(f"--pseudocounts needs numbers, not {' '.join(words)!r}")
            keywords[name] = values.get("", values)
        if (regressions := self._regressions).keys() - {""}:
            main = {"mean": regressions.pop("", []) + regressions.pop("mean", [])}
            keywords["emission_covariates"] = regressions | (main if main["mean"] else {})
        options: dict[str, Any] = {}
        for key, value in parse_pairs(self.emission_options or [], "emission-options").items():
            column, _, name = key.rpartition(".")
            (options.setdefault(column, {}) if column else options)[name] = parse_value(value)
        return keywords | {"emission_options": options or None}


@dataclass(frozen=True)
class Search:
    """These options control the search for the maximum."""

    optimizer: Annotated[Text, option("Search", "NAME", "em (default), lbfgs or adam.")] = None
    starts: Annotated[Whole, option("Search", "N", "Default: 4 to 32, by size.")] = None
    seed: Annotated[Whole, option("Search", "N", "Reproduces the search.")] = None
    max_iterations: Annotated[Whole, option("Search", "N", "The cap for each start.")] = None
    tolerance: Annotated[float | None, option("Search", "X", "The gain at which to stop.")] = None
    accelerate: Annotated[Switch, option("Search", None, "Default: accelerated EM.")] = None
    recursion: Annotated[
        Text, option("Search", "NAME", "auto (default), bartolucci, factored or parallel.")
    ] = None
    devices: Annotated[Text, option("Search", "N", "How many to shard over, or all.")] = None
    batch_size: Annotated[Whole, option("Search", "N", "Units read at a time.")] = None
    dtype: Annotated[Text, option("Search", "NAME", "float64 (default) or float32.")] = None
    memory: Annotated[Whole, option("Search", "BYTES", "For each device. Default: 2 GiB.")] = None
    progress: Annotated[Switch, option("Search", None, "Default: in a terminal.")] = None

    def keywords(self) -> dict[str, Any]:
        """Return these options as keywords of `jaxhmm.fit`."""
        return given_options(self) | {"devices": self.devices and parse_value(self.devices)}


@dataclass(frozen=True)
class Output:
    out: Annotated[Path | None, option("Output", "DIR", "A folder for results and plots.")] = None
    json: Annotated[bool, option("Output", None, "Print one JSON object.", "--json")] = False


@dataclass(frozen=True)
class Results(Output):
    """These are the output options of the commands that fit a model."""

    report: Annotated[Path | None, option("Output", "FILE", "Write an HTML report.")] = None
