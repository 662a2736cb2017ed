"""`select` fits a grid of numbers of states and orders, and chooses among the fits."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from jaxhmm._arguments import check_choice
from jaxhmm._shown import Reported
from jaxhmm._warnings import no_repeated_warnings, warn
from jaxhmm.chains import can_embed_in_larger_chain, chain_terms
from jaxhmm.execution import Placement, Progress, Source, compiler_threads, compiling_ahead
from jaxhmm.fitting._fit import open_source, run_search, split_options, template
from jaxhmm.fitting._search import Nested, Search
from jaxhmm.models import HMM, checked
from jaxhmm.parameters import parameters
from jaxhmm.results import BEGIN_OPTIONS, Fit, any_collapse, findings_of
from jaxhmm.solvers import Layout, embed_in_larger_model

_CRITERIA = ("bic", "aic", "icl", "bic_units", "held_out")
_MOST_MODELS = 500


@dataclass(frozen=True, repr=False)
class Selection(Reported):
    fits: Mapping[tuple[int, int], Fit]
    """The fits, with (states, order) as keys."""
    criterion: str
    _held_out: Mapping[tuple[int, int], float]

    @property
    def best(self) -> Fit:
        """The best fit by the criterion, and the smallest model among equals.

        A fit with a collapsed state is chosen only if every fit has one.
        """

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
        """Return a row for each fit. `icl=False` saves a pass over the data for each."""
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
    return any_collapse(findings_of(fit))


def select(
    data: Any,
    states: int | Iterable[int],
    order: int | Iterable[int] = 1,
    *,
    criterion: str = "bic",
    held_out: Any = None,
    begin: str = "auto",
    **options: Any,
) -> Selection:
    """Fit every combination of `states` and `order`, and choose among them.

    `criterion` is "bic", "aic", "icl", "bic_units" or "held_out", the log-likelihood of the data
    given as `held_out`, which the chain enters by `begin`. Other keywords are those of `fit`. A
    plain chain also starts from the fits nested in it, so it never scores below them. Ctrl-C
    returns the fits so far.
    """
    check_choice(criterion, _CRITERIA, "criterion")
    if criterion == "held_out" and held_out is None:
        raise ValueError('criterion="held_out" needs data as held_out')
    described, settings = split_options(options)
    check_choice(begin, BEGIN_OPTIONS, "begin")
    orders, sizes = _values(order, "order"), _values(states, "states")
    if len(grid := [(k, h) for h in orders for k in sizes]) > _MOST_MODELS:
        raise ValueError(f"the grid has {len(grid):,} models, but the limit is {_MOST_MODELS:,}")
    later = [] if held_out is None else [Source(held_out, Placement())]
    fits: dict[tuple[int, int], Fit] = {}
    grave: dict[tuple[int, int], list[str]] = {}
    source = open_source(data, settings, described)
    with (
        source.placement.active(settings.dtype),
        Progress(settings.progress) as progress,
        no_repeated_warnings(),
        compiling_ahead() as start,
    ):

        def form(k: int, h: int) -> HMM:
            return template(source, k, h, described, None, settings.recursion, *later)

        def is_plain(k: int, h: int) -> bool:
            chain = models[k, h].chain
            is_fixed = not any(p.count for p in parameters(chain))
            return can_embed_in_larger_chain(chain) and is_fixed and not any(chain_terms(chain))

        def nested(k: int, h: int) -> Nested:
            """Return the nearest smaller fits, grown to one state or one order below this model."""
            found: list[tuple[HMM, int | None]] = []
            if k == 1 or not can_embed_in_larger_chain(models[k, h].chain):
                return found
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

        # All models are built first, from the largest, so that one that is too large fails at once.
        models = dict(reversed([(key, form(*key)) for key in reversed(grid)]))
        for part in (part for source in later for part in source.parts()):
            checked(models[grid[0]], part)
        # With one state the order means nothing, so one search serves a plain chain of any order.
        waiting = [(k, h) for k, h in grid if k > 1 or h == orders[0] or not is_plain(k, h)]
        searches: dict[tuple[int, int], Search] = {}
        is_at_hand = source.resident and not source.placement.distributed
        ahead = 2 * compiler_threads() if is_at_hand else 1
        for (k, h), model in models.items():
            progress.label = f"{k} states, order {h} ({len(fits) + 1} of {len(grid)})"
            try:
                while waiting and len(searches) < ahead:
                    key = waiting.pop(0)
                    searches[key] = Search(models[key], source, settings, progress, False)
                    start(*searches[key].compilations())
                if search := searches.pop((k, h), None):
                    details = source, settings, progress, False, False, nested(k, h), search
                    fits[k, h], grave[k, h] = run_search(model, *details)
                else:
                    first = fits[k, orders[0]]
                    same = eqx.tree_at(lambda m: m.emission, model, first.model.emission)
                    fits[k, h], grave[k, h] = replace(first, model=same), grave[k, orders[0]]
            except KeyboardInterrupt:
                if not fits:
                    raise
            if (k, h) not in fits or fits[k, h].status == "interrupted":
                warn(f"interrupted at {k} states, order {h}: the grid is incomplete")
                break
    with no_repeated_warnings():
        scores = {key: fit.score(held_out, begin=begin) for key, fit in fits.items() if later}
    if impossible := [key for key, score in scores.items() if score == -np.inf]:
        warn(
            f"the held-out data are impossible under {len(impossible)} of the "
            f"{len(fits)} models, as "
            "when they hold a symbol or a move that the fitted data lack; pass "
            "pseudocounts, such as 0.5"
        )
    selection = Selection(fits, criterion, scores)
    best = selection.best
    for message in (
        grave[best.model.states, best.model.order] if best.status != "interrupted" else ()
    ):
        warn(f"in the best model, {message}")
    return selection


def _grown(model: HMM, form: HMM, split: int | None) -> HMM:
    layout = Layout(form)
    return layout.model(embed_in_larger_model(model, layout, split))


def _values(given: Any, name: str) -> list[int]:
    values = sorted(
        set(islice(given if isinstance(given, Iterable) else [given], _MOST_MODELS + 1))
    )
    if len(values) > _MOST_MODELS:
        raise ValueError(f"{name} has too many values: the limit is {_MOST_MODELS:,} models")
    if not values:
        raise ValueError(f"{name} is empty")
    return [v.item() if isinstance(v, np.generic) else v for v in values]
