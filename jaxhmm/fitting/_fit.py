"""`fit`, and the steps of it that `fit_many` and `select` share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxhmm._arguments import check_choice
from jaxhmm._warnings import warn
from jaxhmm.data import schema_of
from jaxhmm.emissions import Emission
from jaxhmm.execution import Placement, Progress, Settings, Source
from jaxhmm.fitting._form import Form
from jaxhmm.fitting._search import Nested, Search
from jaxhmm.fitting._stays import dwell_distributions, refit_with_longer_stays
from jaxhmm.inference import check_size
from jaxhmm.models import HMM, inner_size, with_default_schema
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
        emission_options: The family's options, such as `{"covariance": "tied"}`, or
            `{column: options}`.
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
        start: A model or an earlier fit to continue from. It sets the structure of the model.
        optimizer: "em", "lbfgs", "adam" or any Optax transformation.
        starts: How many starting points to try. The default is 1 with `start`, and otherwise 4 to
            32 by the size of the problem. With more than one, the search also restarts near the
            best fits.
        seed: The seed of the random starts. The same seed reproduces the search.
        max_iterations: The cap on passes over the data, for each start.
        tolerance: Stop when the projected gain in log-likelihood is below this. 0 runs to the cap.
        accelerate: Whether to accelerate EM. False gives plain EM.
        recursion: "auto", "bartolucci", "factored" or "parallel".
        devices: "all", a number or a list of JAX devices, over which to shard the units.
        batch_size: How many units to read at a time. EM and "lbfgs" stay exact; other optimizers
            take a step on each minibatch.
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
        result, to_warn = run_search(model, source, settings, bar, start is not None, has_values)
    for message in to_warn:
        warn(message)
    return result


def split_options(options: Mapping[str, Any]) -> tuple[Form, Settings]:
    """Split the keywords of `fit` into the model's `Form` and the search's `Settings`."""
    form_options = {k: v for k, v in options.items() if k in Form.__annotations__}
    for name in options:
        check_choice(name, [*Form.__annotations__, *Settings.__annotations__], "option")
    return Form(**form_options), Settings(
        **{k: v for k, v in options.items() if k not in form_options}
    )


def open_source(data: Any, settings: Settings, form: Form, start: Any = None) -> Source:
    """Wrap the data in a `Source`. Data that come whole are first adapted by `Form.read`."""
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


def run_search(
    model: HMM,
    source: Source,
    settings: Settings,
    progress: Progress,
    is_given: bool,
    has_values: bool,
    nested: Nested = (),
    search: Search | None = None,
) -> tuple[Fit, list[str]]:
    """Search for the maximum, and return the fit and the warnings that the caller should raise.

    `is_given` says that the user passed `start`, which makes one start the default. `has_values`
    says that the values of `model` are a start, rather than placeholders. `search` is the `Search`
    for this model, if the caller has already made it. A semi-Markov fit is then continued by
    `refit_with_longer_stays`.
    """
    search = search or Search(model, source, settings, progress, is_given)
    result, to_warn = search.fit(model if has_values else None, nested)

    def refit(model: HMM, optimize: bool) -> Fit:
        refit_settings = replace(
            settings, starts=1, max_iterations=settings.max_iterations * optimize
        )
        found, new_warnings = Search(model, source, refit_settings, progress, True).fit(model)
        to_warn[:] = new_warnings if optimize else to_warn
        return found

    if result.status == "interrupted" or not dwell_distributions(model):
        return result, to_warn
    return refit_with_longer_stays(result, refit, source.longest, settings.tolerance), to_warn


def template(
    source: Source,
    states: int | None,
    order: int | None,
    form: Form,
    start: HMM | Fit | None,
    recursion: str,
    *others: Source,
) -> HMM:
    """Return the model to fit, built from `form` or taken from `start`, in float64 NumPy.

    `others` are further data, such as held-out data, whose categories a new model must know.
    """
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
            model = with_default_schema(model, schema_of(first))
        form.check_matches_start(model)
        model = form.apply_options(model)
    return jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, model)
