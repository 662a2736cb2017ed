"""`fit`: from data and a description of the model to a `Fit`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxhmm._arguments import require
from jaxhmm.data import schema_of
from jaxhmm.emissions import Emission
from jaxhmm.fitting._blueprint import Blueprint
from jaxhmm.fitting._conclusion import conclude
from jaxhmm.fitting._devices import Placement
from jaxhmm.fitting._diagnosis import FitWarning
from jaxhmm.fitting._layout import Layout
from jaxhmm.fitting._progress import Progress
from jaxhmm.fitting._result import Fit
from jaxhmm.fitting._search import Search
from jaxhmm.fitting._settings import Settings
from jaxhmm.fitting._source import Source
from jaxhmm.fitting._survey import survey
from jaxhmm.inference import check_size
from jaxhmm.models import HMM, with_columns


def fit(
    data: Any,
    states: int | None = None,
    order: int | None = None,
    *,
    emission: Any = "normal",
    emission_options: Mapping[str, Any] | None = None,
    transition: str = "free",
    initial: str = "free",
    initial_covariates: Sequence[str] = (),
    transition_covariates: Sequence[str] = (),
    emission_covariates: Sequence[str] = (),
    pseudocounts: float | Mapping[str, float] = 0.0,
    start: HMM | Fit | None = None,
    optimizer: Any = "em",
    starts: int | None = None,
    seed: int = 0,
    max_iterations: int = 10_000,
    tolerance: float = 1e-6,
    accelerate: bool = True,
    recursion: str = "auto",
    devices: Any = None,
    batch_size: int | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Fit:
    """Fit a hidden Markov model by maximum likelihood.

    Args:
        data: `Data`, an array for one series, or a re-iterable source of `Data`.
        states: The number of states, k.
        order: How many earlier states the next one depends on, h. The default is 1.
        emission: A family's name, an `Emission` class or instance, or `{column: family}`.
        emission_options: Such as `{"covariance": "tied"}`, or `{column: options}`.
        transition: "free", "by_time" or "mtd".
        initial: "free" or "stationary".
        initial_covariates, transition_covariates, emission_covariates: Names of covariates.
        pseudocounts: As in `HMM.with_pseudocounts`.
        start: A model or an earlier fit to go on from. It sets the form of the model.
        optimizer: "em", "lbfgs", "adam" or any Optax transformation.
        starts: How many starts to race. The default is 1 with `start`, and otherwise 4 to 32 by
            the size of the problem. With more than one, the search also restarts near the best.
        seed: Reproduces the search.
        max_iterations: The cap on passes over the data, for each start.
        tolerance: Stop when the projected gain in log-likelihood is below this. 0 runs to the cap.
        accelerate: False gives plain EM.
        recursion: "auto", "bartolucci", "factored" or "parallel".
        devices: "all", a number or a list of JAX devices, over which to shard the units.
        batch_size: Units read at a time. EM and "lbfgs" stay exact; other optimizers step on each.
        dtype: "float64" or "float32".
        progress: Whether to show a bar. By default it appears for long work in a terminal.

    Ctrl-C returns the best model so far, with status "interrupted".
    """
    blueprint = Blueprint(
        emission, emission_options, transition, initial,
        initial_covariates, transition_covariates, emission_covariates, pseudocounts,
    )  # fmt: skip
    settings = Settings(
        optimizer, starts, seed, max_iterations, tolerance, accelerate,
        recursion, devices, batch_size, dtype, progress,
    )  # fmt: skip
    with jax.enable_x64(settings.wide), Progress(progress) as bar:
        source = open_source(data, settings)
        model = template(source, states, order, blueprint, start, recursion)
        result, grave = fit_model(
            model,
            source,
            settings,
            bar,
            given=start is not None,
            seeded=isinstance(emission, Emission),
        )
    for message in grave:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def split_options(options: Mapping[str, Any]) -> tuple[Blueprint, Settings]:
    """The keywords of `fit`, for the functions that pass them on."""
    describing = {k: v for k, v in options.items() if k in Blueprint.__annotations__}
    for name in options:
        require(name, [*Blueprint.__annotations__, *Settings.__annotations__], "option")
    return Blueprint(**describing), Settings(
        **{k: v for k, v in options.items() if k not in describing}
    )


def open_source(data: Any, settings: Settings) -> Source:
    return Source(data, Placement.of(settings.devices), settings.batch_size, settings.dtype)


def template(
    source: Source,
    states: int | None,
    order: int | None,
    blueprint: Blueprint,
    start: HMM | Fit | None,
    recursion: str,
) -> HMM:
    """The model to fit, in float64 NumPy."""
    if start is None:
        if states is None:
            raise ValueError("give the number of states, or a model as start")
        model = blueprint.model(states, 1 if order is None else order, source, recursion)
    else:
        model = start.model if isinstance(start, Fit) else start
        if not isinstance(model, HMM):
            raise ValueError(f"start must be an HMM or a Fit, not {type(start).__name__}")
        if states not in (None, model.states) or order not in (None, model.order):
            raise ValueError(
                f"start has {model.states} states and order {model.order}, unlike the arguments"
            )
        check_size(model.states, model.order, recursion)
        model = model.with_pseudocounts(blueprint.pseudocounts) if blueprint.pseudocounts else model
        if (first := next(source.parts(), None)) is not None:
            model = with_columns(model, schema_of(first))
        blueprint.check_agrees(model)
    return jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, model)


def fit_model(
    model: HMM,
    source: Source,
    settings: Settings,
    progress: Progress,
    *,
    given: bool = False,
    seeded: bool = False,
    contained: Sequence[tuple[HMM, int | None]] = (),
) -> tuple[Fit, list[str]]:
    """The fit and its grave warnings. With `seeded`, the emission's own values are one start."""
    layout = Layout(model)
    search = Search(layout, source, survey(layout, source), settings, progress, given)
    search.run(model if given or seeded else None, contained)
    return conclude(search.objective, search.survey, settings, search.runs)
