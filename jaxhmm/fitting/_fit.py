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
from jaxhmm.execution import Placement, Progress, Settings, Source
from jaxhmm.fitting._form import Form
from jaxhmm.fitting._search import Search
from jaxhmm.inference import check_size
from jaxhmm.models import HMM, with_columns
from jaxhmm.results import Fit, FitWarning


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
    memory: int | None = None,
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
        memory: The bytes that each device may work in, beside the data. The default is 2 GiB.

    Ctrl-C returns the best model so far, with status "interrupted".
    """
    form = Form(
        emission, emission_options, transition, initial,
        initial_covariates, transition_covariates, emission_covariates, pseudocounts,
    )  # fmt: skip
    settings = Settings(
        optimizer, starts, seed, max_iterations, tolerance, accelerate,
        recursion, devices, batch_size, dtype, progress, memory,
    )  # fmt: skip
    source = open_source(data, settings)
    with source.placement.active(dtype), Progress(progress) as bar:
        model = template(source, states, order, form, start, recursion)
        search = Search(model, source, settings, bar, start is not None)
        # An emission that is given as an instance supplies one of the starts.
        has_values = start is not None or isinstance(emission, Emission)
        result, grave = search.fit(model if has_values else None)
    for message in grave:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def split_options(options: Mapping[str, Any]) -> tuple[Form, Settings]:
    """The keywords of `fit`, for the functions that pass them on."""
    describing = {k: v for k, v in options.items() if k in Form.__annotations__}
    for name in options:
        require(name, [*Form.__annotations__, *Settings.__annotations__], "option")
    return Form(**describing), Settings(**{k: v for k, v in options.items() if k not in describing})


def open_source(data: Any, settings: Settings) -> Source:
    return Source(data, Placement.of(settings.devices), settings.batch_size, settings.dtype)


def template(
    source: Source,
    states: int | None,
    order: int | None,
    form: Form,
    start: HMM | Fit | None,
    recursion: str,
) -> HMM:
    """The model to fit, in float64 NumPy."""
    if start is None:
        if states is None:
            raise ValueError("give the number of states, or a model as start")
        model = form.model(states, 1 if order is None else order, source, recursion)
    else:
        model = start.model if isinstance(start, Fit) else start
        if not isinstance(model, HMM):
            raise ValueError(f"start must be an HMM or a Fit, not {type(start).__name__}")
        if states not in (None, model.states) or order not in (None, model.order):
            raise ValueError(
                f"start has {model.states} states and order {model.order}, unlike the arguments"
            )
        check_size(model.states, model.order, recursion)
        model = model.with_pseudocounts(form.pseudocounts) if form.pseudocounts else model
        if (first := next(source.parts(), None)) is not None:
            model = with_columns(model, schema_of(first))
        form.check_agrees(model)
    return jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, model)
