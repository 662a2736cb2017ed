"""What commands print on stdout, and the files that they write to --out."""

import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.cli._messages import reading_messages, say
from jaxhmm.cli._options import Output, Results
from jaxhmm.data import Data, as_csv, write_table
from jaxhmm.results import Fit, Fits

MODEL = "model.jaxhmm"
_TABLES = ("fits", "estimates", "states", "selection", "forecast", "simulation", "classes")


def prepare(folder: Path | None, file: Path | None = None) -> None:
    """Make the output folder before the work starts, so that a bad name wastes no time.

    Refuse a folder in which a table of results could overwrite the input `file`.
    """
    if folder is None:
        return
    if file and file.resolve() in [(folder / f"{name}.csv").resolve() for name in _TABLES]:
        raise ValueError(f"results in {folder} could replace {file}; choose another --out")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"{folder}: cannot be made a folder ({error.strerror})") from None


def print_json(facts: dict[str, Any]) -> None:
    print(json.dumps(_for_json(facts), allow_nan=False, default=str))


def output_table(table: pd.DataFrame, name: str, facts: dict[str, Any], output: Output) -> None:
    """Output a command's main table.

    With --out it is written there as CSV. With --json it is printed as JSON, together with `facts`.
    With neither, it is printed as CSV.
    """
    if output.out:
        write_table(table, path := output.out / f"{name}.csv")
        say("note", f"wrote {path}")
    if output.json:
        print_json(facts | {"rows": table.reset_index(allow_duplicates=True)})
    elif not output.out:
        sys.stdout.buffer.write(as_csv(table))
        sys.stdout.flush()


def states_table(
    fit: Fit | Fits, data: Data | None = None, method: str = "viterbi", begin: str = "auto"
) -> pd.DataFrame:
    """Return the decoded state and the smoothed state probabilities at each occasion."""
    return pd.concat(
        [fit.decode(data, method, begin=begin), fit.smooth(data, begin=begin).add_prefix("state_")],
        axis=1,
    )


def estimates_of(fit: Fit | Fits, errors: str) -> pd.DataFrame | None:
    """Return the table of estimates, or warn and return None, so that the fit is not lost."""
    try:
        return fit.estimates(errors)
    except ValueError as error:
        say("warning", f"no table of estimates: {error}")
        return None


def report(result: Any, output: Results, errors: str, estimates: pd.DataFrame | None) -> None:
    """Write the HTML report, if --report asks for one."""
    if output.report:
        from jaxhmm.reports import write_report

        write_report(
            result, output.report, errors=errors, estimates=estimates, notes=reading_messages
        )
        say("note", f"wrote {output.report}")


def _for_json(value: Any) -> Any:
    """Convert frames and NumPy scalars to types that JSON has, and NaN and infinities to None."""
    match value:
        case pd.DataFrame():
            return _for_json(value.to_dict("records"))
        case dict():
            return {key: _for_json(item) for key, item in value.items()}
        case list():
            return [_for_json(item) for item in value]
        case np.generic():
            return _for_json(value.item())
        case float() if not math.isfinite(value):
            return None
    return value
