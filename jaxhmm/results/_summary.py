"""The text summary of a fit."""

import textwrap
from typing import Any

import pandas as pd

from jaxhmm.models import family_name


class Text(str):
    """This string shows without quotes or escapes at a prompt, so that it needs no `print`."""

    def __repr__(self) -> str:
        return str(self)


def _number(value: float) -> str:
    if value != value:
        return ""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


def summary(
    fit: Any, estimates: pd.DataFrame, method: str, level: float, notes: tuple[str, ...]
) -> Text:
    """Return the text of `Fit.summary`: the fit's figures, estimates, notes and warnings."""
    model, tail = fit.model, (1 - level) / 2
    names = max(22, *map(len, estimates["parameter"]))
    width = names + 4 * 11 + 14
    facts = [
        (
            "Emission",
            "Independent" if "," in (name := family_name(model.emission)) else name,
            "Log-likelihood",
            f"{fit.log_likelihood:.3f}",
        ),
        ("States", model.states, "AIC", f"{fit.aic:.3f}"),
        ("Order", model.order, "BIC", f"{fit.bic:.3f}"),
        ("Observations", f"{fit.n_observations:,.10g}", "Parameters", fit.n_parameters),
        ("Status", fit.status, "Iterations", fit.iterations),
        (
            "Standard errors",
            method,
            "Starts at the best",
            f"{fit.starts['reached_best'].sum()} of {len(fit.starts)}",
        ),
    ]
    if fit.n_units > 1:
        facts.insert(3, ("Units", f"{fit.n_units:,.10g}", "BIC by units", f"{fit.bic_units:.3f}"))
    half = width // 2 - 22
    lines = ["Hidden Markov Model Results".center(width), "=" * width]
    lines += [f"{a + ':':20}{b:>{half}}    {c + ':':20}{d:>{half}}" for a, b, c, d in facts]
    heads = ["estimate", "std err", f"[{tail:.4g}", f"{1 - tail:.4g}]"]
    lines += ["=" * width, " " * names + "".join(f"{head:>11}" for head in heads), "-" * width]
    for name, *numbers, flag in estimates.itertuples(index=False):
        lines.append(
            f"{name:{names}}" + "".join(f"{_number(x):>11}" for x in numbers) + f"  {flag}"
        )
    lines.append("=" * width)
    lines += textwrap.wrap(" ".join(notes), width)
    for i, message in enumerate(fit.warnings, 1):
        lines += textwrap.wrap(f"[{i}] {message}", width, subsequent_indent="    ")
    return Text("\n".join(line.rstrip() for line in lines))
