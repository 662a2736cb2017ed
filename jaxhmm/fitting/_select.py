"""`select`: a grid of numbers of states and orders."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._arguments import require
from jaxhmm.execution import Placement, Progress, Source
from jaxhmm.fitting._fit import open_source, split_options, template
from jaxhmm.fitting._search import Nested, Search
from jaxhmm.models import HMM, checked
from jaxhmm.results import Fit, FitWarning
from jaxhmm.solvers import Layout, contained

_CRITERIA = ("bic", "aic", "icl", "bic_units", "held_out")


@dataclass(frozen=True, repr=False)
class Selection:
    fits: Mapping[tuple[int, int], Fit]
    """By (states, order)."""
    criterion: str
    _held_out: Mapping[tuple[int, int], float]

    @property
    def best(self) -> Fit:
        """By the criterion, and the smallest among equals. A collapsed fit wins only if all are."""

        def cost(key: tuple[int, int]) -> tuple:
            fit = self.fits[key]
            value = (
                -self._held_out[key]
                if self.criterion == "held_out"
                else getattr(fit, self.criterion)
            )
            return _is_collapsed(fit), round(value, 6), key

        return self.fits[min(self.fits, key=cost)]

    def to_frame(self, *, icl: bool = True) -> pd.DataFrame:
        """A row for each fit. `icl=False` saves a pass over the data for each."""
        names = ["log_likelihood", "n_parameters", "aic", "bic", *["icl"] * icl]
        best, rows = self.best, []
        for (states, order), fit in self.fits.items():
            row = {"states": states, "order": order} | {name: getattr(fit, name) for name in names}
            row |= (
                {"bic_units": fit.bic_units}
                if fit.n_units > 1 or self.criterion == "bic_units"
                else {}
            )
            row |= {"held_out": self._held_out[states, order]} if self._held_out else {}
            rows.append(
                row | {"status": fit.status, "collapsed": _is_collapsed(fit), "best": fit is best}
            )
        return pd.DataFrame(rows)

    def __repr__(self) -> str:
        return self.to_frame(icl=self.criterion == "icl").to_string(index=False)


def _is_collapsed(fit: Fit) -> bool:
    return any(message.startswith("collapsed") for message in fit.warnings)


def select(
    data: Any,
    states: int | Iterable[int],
    order: int | Iterable[int] = 1,
    *,
    criterion: str = "bic",
    held_out: Any = None,
    **options: Any,
) -> Selection:
    """Fit every combination of `states` and `order`, and choose among them.

    `criterion` is "bic", "aic", "icl", "bic_units" or "held_out", the log-likelihood of the data
    given as `held_out`. Other keywords are those of `fit`. Each model also starts from the fits
    nested in it, so it never scores below them. Ctrl-C returns the fits so far.
    """
    require(criterion, _CRITERIA, "criterion")
    if criterion == "held_out" and held_out is None:
        raise ValueError('criterion="held_out" needs data as held_out')
    described, settings = split_options(options)
    grid = [(k, h) for h in _values(order, "order") for k in _values(states, "states")]
    fits: dict[tuple[int, int], Fit] = {}
    grave: dict[tuple[int, int], list[str]] = {}
    source = open_source(data, settings)
    with source.placement.active(settings.dtype), Progress(settings.progress) as progress:

        def form(k: int, h: int) -> HMM:
            return template(source, k, h, described, None, settings.recursion)

        def nested(k: int, h: int) -> Nested:
            """The nearest smaller fits, brought to one step below this model."""
            found: list[tuple[HMM, int | None]] = []
            if fewer := [key[0] for key in fits if key[1] == h]:
                model = fits[max(fewer), h].model
                while model.states < k - 1:
                    model = _grown(model, form(model.states + 1, h), 0)
                found += [(model, state) for state in range(k - 1)]
            if lower := [key[1] for key in fits if key[0] == k and key[1] < h]:
                model = fits[k, max(lower)].model
                while model.order < h - 1:
                    model = _grown(model, form(k, model.order + 1), None)
                found.append((model, None))
            return found

        models = {key: form(*key) for key in grid}  # Any that is infeasible fails before the work.
        for part in () if held_out is None else Source(held_out, Placement()).parts():
            checked(models[grid[0]], part)
        for (k, h), model in models.items():
            progress.label = f"{k} states, order {h} ({len(fits) + 1} of {len(grid)})"
            try:
                search = Search(model, source, settings, progress, False)
                fits[k, h], grave[k, h] = search.fit(None, nested(k, h) if k > 1 else [])
            except KeyboardInterrupt:
                if not fits:
                    raise
            if (k, h) not in fits or fits[k, h].status == "interrupted":
                warnings.warn(
                    f"interrupted at {k} states, order {h}: the grid is incomplete",
                    FitWarning,
                    stacklevel=2,
                )
                break
    scores = {} if held_out is None else {key: fit.score(held_out) for key, fit in fits.items()}
    selection = Selection(fits, criterion, scores)
    best = selection.best
    for message in (
        grave[best.model.states, best.model.order] if best.status != "interrupted" else ()
    ):
        warnings.warn(f"in the best model, {message}", FitWarning, stacklevel=2)
    return selection


def _grown(model: HMM, form: HMM, split: int | None) -> HMM:
    layout = Layout(form)
    return layout.model(contained(model, layout, split))


def _values(given: Any, name: str) -> list[int]:
    values = sorted(set(given if isinstance(given, Iterable) else [given]))
    if not values:
        raise ValueError(f"{name} is empty")
    return [v.item() if isinstance(v, np.generic) else v for v in values]
