"""`fit`: from data and a description of the model to a `Fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxhmm._arguments import require
from jaxhmm._warnings import warn
from jaxhmm.data import schema_of
from jaxhmm.emissions import Emission
from jaxhmm.execution import Placement, Progress, Settings, Source
from jaxhmm.fitting._form import Form
from jaxhmm.fitting._search import Nested, Search
from jaxhmm.fitting._stays import dwells_of, with_exact_stays
from jaxhmm.inference import check_size
from jaxhmm.models import HMM, inner_size, with_columns
from jaxhmm.results import Fit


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
    emission_covariates: Sequence[str] | Mapping[str, Any] = (),
    pseudocounts: float | Mapping[str, Any] = 0.0,
    shared: Sequence[str] = (),
    dwell: str | None = None,
    classes: int = 1,
    class_covariates: Sequence[str] = (),
    class_emissions: bool = False,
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
        transition: "free", "by_time", "mtd" or "continuous".
        initial: "free" or "stationary".
        initial_covariates, transition_covariates, emission_covariates: Names of covariates. The
            last may be `{parameter: names}`.
        pseudocounts: As in `HMM.with_pseudocounts`.
        shared: Parameters with one value for all states, as in `HMM.share`.
        dwell: "poisson" or "negative_binomial", for stays that last 1 + such a count.
        classes: The number of latent classes of units, each with its own chain.
        class_covariates: Names of covariates on the class, read in each unit's first row.
        class_emissions: Whether each class has its own emission too.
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
        shared, dwell, classes, class_covariates, class_emissions,
    )  # fmt: skip
    settings = Settings(
        optimizer, starts, seed, max_iterations, tolerance, accelerate,
        recursion, devices, batch_size, dtype, progress, memory,
    )  # fmt: skip
    source = open_source(data, settings, form, start)
    with source.placement.active(dtype), Progress(progress) as bar:
        model = template(source, states, order, form, start, recursion)
        # An emission that is given as an instance supplies one of the starts.
        has_values = start is not None or isinstance(emission, Emission)
        result, grave = searched(model, source, settings, bar, start is not None, has_values)
    for message in grave:
        warn(message)
    return result


def split_options(options: Mapping[str, Any]) -> tuple[Form, Settings]:
    """The keywords of `fit`, for the functions that pass them on."""
    describing = {k: v for k, v in options.items() if k in Form.__annotations__}
    for name in options:
        require(name, [*Form.__annotations__, *Settings.__annotations__], "option")
    return Form(**describing), Settings(**{k: v for k, v in options.items() if k not in describing})


def open_source(data: Any, settings: Settings, form: Form, start: Any = None) -> Source:
    details = Placement.of(settings.devices), settings.batch_size, settings.dtype
    if (whole := (source := Source(data, *details)).data) is None:
        return source
    if isinstance(data, list | tuple) and len(data) > 1 and len(whole.responses) > 1:
        warn(
            f"the list is taken as one series of {len(data):,} rows and {len(whole.responses)} "
            "columns; pass Data.series(y) if it is, and Data.panel(y) if it lists several series"
        )
    model = getattr(start, "model", start)
    return Source(form.read(whole, model if isinstance(model, HMM) else None), *details)


def searched(
    model: HMM,
    source: Source,
    settings: Settings,
    progress: Progress,
    is_given: bool,
    has_values: bool,
    nested: Nested = (),
    search: Search | None = None,
) -> tuple[Fit, list[str]]:
    """Return the fit and its grave warnings. `search` is the model's, if it was made earlier."""
    search = search or Search(model, source, settings, progress, is_given)
    result, grave = search.fit(model if has_values else None, nested)

    def refit(model: HMM, climbs: bool) -> Fit:
        own = replace(settings, starts=1, max_iterations=settings.max_iterations * climbs)
        found, said = Search(model, source, own, progress, True).fit(model)
        grave[:] = said if climbs else grave
        return found

    if result.status == "interrupted" or not dwells_of(model):
        return result, grave
    return with_exact_stays(result, refit, source.longest, settings.tolerance), grave


def template(
    source: Source,
    states: int | None,
    order: int | None,
    form: Form,
    start: HMM | Fit | None,
    recursion: str,
    *others: Source,
) -> HMM:
    """The model to fit, in float64 NumPy."""
    if start is None:
        if states is None:
            raise ValueError("give the number of states, or a model as start")
        model = form.model(states, 1 if order is None else order, source, recursion, *others)
    else:
        model = start.model if isinstance(start, Fit) else start
        if not isinstance(model, HMM):
            raise ValueError(f"start must be an HMM or a Fit, not {type(start).__name__}")
        if states not in (None, model.states) or order not in (None, model.order):
            raise ValueError(
                f"start has {model.states} states and order {model.order}, unlike the arguments"
            )
        check_size(*inner_size(model), recursion)
        if (first := next(source.parts(), None)) is not None:
            model = with_columns(model, schema_of(first))
        form.check_agrees(model)
        model = form.applied(model)
    return jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, model)
