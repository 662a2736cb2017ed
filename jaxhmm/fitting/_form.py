"""Construction of a model from the arguments of `fit`, with placeholders for its values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from dataclasses import replace as with_fields
from typing import Any

import numpy as np

from jaxhmm._arguments import as_names, check_choice, check_whole
from jaxhmm.chains import (
    AnyChain,
    Chain,
    Dwell,
    LatentClasses,
    LogitInitial,
    LogitTransitions,
    MixtureTransitions,
    RateTransitions,
    SemiMarkovChain,
    TransitionsByTime,
    initial_of,
    inner_states_of,
    transitions_of,
)
from jaxhmm.data import (
    Data,
    Schema,
    blocks_of,
    keep_waves,
    schema_of,
    waves_to_keep,
    with_elapsed,
)
from jaxhmm.emissions import ByClass, Emission
from jaxhmm.execution import Source
from jaxhmm.fitting._aliases import hold_aliased_slopes
from jaxhmm.fitting._emission_form import build_emission, has_options, is_of_family
from jaxhmm.fitting._stays import dwell_distributions
from jaxhmm.inference import check_size
from jaxhmm.models import (
    HMM,
    adapt_data_to_model,
    first_time,
    fitted_schema,
    inner_size,
    is_continuous_time,
    with_schema,
)
from jaxhmm.parameters import TERM, parameters

_DWELL_DISTRIBUTIONS = ("poisson", "negative_binomial")
_INITIAL_LONGEST_STAY = 16
"""The first value of `Dwell.longest`. `refit_with_longer_stays` raises it as needed."""


@dataclass(frozen=True)
class Form:
    """This class holds the keywords of `fit` that describe the model. See `fit` for each."""

    emission: Any = "normal"
    emission_options: Mapping[str, Any] | None = None
    transition: str = "free"
    initial: str = "free"
    initial_covariates: Sequence[str] = ()
    transition_covariates: Sequence[str] = ()
    emission_covariates: Sequence[str] | Mapping[str, Any] = ()
    pseudocounts: float | Mapping[str, Any] = 0.0
    shared: Sequence[str] = ()
    dwell: str | None = None
    classes: int = 1
    class_covariates: Sequence[str] = ()
    class_emissions: bool = False

    def read(self, data: Data, start: HMM | None) -> Data:
        """Return the data as the model will read them.

        A `start` that was fitted before, or is in continuous time, decides how. Otherwise
        continuous time adds the time between rows, and transitions by time drop the waves of a
        panel at which no unit was observed.
        """
        if start is not None and (fitted_schema(start) or is_continuous_time(start)):
            return adapt_data_to_model(start, data)
        if self.transition == "continuous":
            return with_elapsed(data)
        is_by_wave = start is None and self.transition == "by_time" and not schema_of(data).waves
        return keep_waves(data, waves) if is_by_wave and (waves := waves_to_keep(data)) else data

    def model(
        self, states: int, order: int, source: Source, recursion: str, *others: Source
    ) -> HMM:
        """Build the model for the data in `source`, with placeholder values.

        A categorical response also gets the categories that occur only in `others`.
        """
        check_whole("states", states, 1)
        check_whole("order", order, 0)
        check_whole("classes", self.classes, 1)
        states, order = int(states), int(order)
        check_size(states, order, recursion)
        first = next(source.parts(), None)
        if first is None:
            raise ValueError("the data are empty: the source gave nothing")
        schema = source.placement.collect(schema_of(first))[0]
        chain, emission = self._chain(states, order, schema, source), self.emission
        if not isinstance(emission, Emission):
            asked = emission, self.emission_options or {}, self.emission_covariates
            emission = build_emission(states, *asked, schema, [source, *others])
        if self.classes > 1 and (states > 1 or self.class_emissions):
            chain = self._classes(chain, schema)
            emission = ByClass([emission] * self.classes) if self.class_emissions else emission
        elif self.classes == 1 and (self.class_covariates or self.class_emissions):
            raise ValueError("class_covariates and class_emissions need classes=2 or more")
        if self.transition == "by_time":
            schema = with_fields(schema, first_time=source.placement.collect(first_time(first))[0])
        model = self.apply_options(with_schema(HMM(chain, emission), schema))
        check_size(*inner_size(model), recursion)
        return hold_aliased_slopes(model, source)

    def apply_options(self, model: HMM) -> HMM:
        """Apply `pseudocounts` and `shared`, the two options that suit any existing model."""
        model = model.with_pseudocounts(self.pseudocounts) if self.pseudocounts else model
        return model.share(*as_names(self.shared))

    def check_matches_start(self, start: HMM) -> None:
        """Raise if an option asks for a structure that the `start` model does not have."""
        chain, schema, traits = (
            start.chain,
            fitted_schema(start) or Schema(()),
            start.emission.describe(),
        )
        forms: dict[str, type] = {"by_time": TransitionsByTime, "continuous": RateTransitions}
        if start.order and start.states > 1:
            forms["mtd"] = MixtureTransitions
        agreement = {
            "emission": self.emission == "normal" or is_of_family(start.emission, self.emission),
            "emission_options": has_options(start.emission, self.emission_options or {}),
            "transition": isinstance(transitions_of(chain), forms.get(self.transition, object)),
            "initial": self.initial == "free" or initial_of(chain) is None,
            "dwell": self.dwell
            in (
                None,
                *(_DWELL_DISTRIBUTIONS[d.size is not None] for d in dwell_distributions(start)),
            ),
            "classes": self.classes in (1, inner_states_of(chain).classes.max() + 1),
            "class_emissions": not self.class_emissions or traits.classes > 1,
        }
        parts = {
            "initial": initial_of(chain),
            "transition": transitions_of(chain),
            "emission": start.emission,
            "class": [p for p in parameters(chain) if p.name == "class_coefficients"],
        }
        for name, part in parts.items():
            terms = {term for p in parameters(part) if TERM in p.axes for term in p.labels}
            asked = schema.terms(_covariate_names(getattr(self, f"{name}_covariates")))
            terms.update(traits.covariates if name == "emission" else ())
            agreement[f"{name}_covariates"] = set(asked) <= terms
        for name in (name for name, agrees in agreement.items() if not agrees):
            raise ValueError(
                f"start sets the form of the model, and has no {name}={getattr(self, name)!r}: "
                "build it into the start"
            )

    def _chain(self, states: int, order: int, schema: Schema, source: Source) -> AnyChain:
        check_choice(self.initial, ("free", "stationary"), "initial")
        check_choice(self.dwell, (None, *_DWELL_DISTRIBUTIONS), "dwell")
        history, moves = (states,) * order, self._transitions(states, order, schema, source)
        initial: Any = np.full(history, states**-order) if self.initial == "free" else "stationary"
        if terms := schema.terms(self.initial_covariates):
            if not order or self.initial != "free":
                raise ValueError('initial_covariates need an order of 1 or more and initial="free"')
            initial = LogitInitial(np.zeros((*history, 1 + len(terms))), terms)
        if self.dwell is None or states == 1:
            return Chain(initial, moves)
        if not order or not isinstance(moves, np.ndarray) or (terms and order > 1):
            raise ValueError(
                'dwell needs an order of 1 or more, transition="free" and no '
                "transition_covariates; "
                "with initial_covariates it needs order 1"
            )
        if isinstance(initial, np.ndarray):
            initial = (np.diff(np.indices(history), axis=0) != 0).all(0)
            initial = initial / initial.sum()
        dwell = Dwell(
            np.ones(states), None if self.dwell == "poisson" else 1, _INITIAL_LONGEST_STAY
        )
        return SemiMarkovChain(initial, (moves > 0) * (1 - np.eye(states)) / (states - 1), dwell)

    def _transitions(self, states: int, order: int, schema: Schema, source: Source) -> Any:
        check_choice(self.transition, ("free", "by_time", "mtd", "continuous"), "transition")
        table, terms = (
            np.full((states,) * (order + 1), 1 / states),
            schema.terms(self.transition_covariates),
        )
        if self.transition == "continuous":
            if order != 1:
                raise ValueError(
                    "in continuous time a chain has no earlier steps, so its order is 1"
                )
            return RateTransitions(table, None, terms)
        if terms:
            if self.transition != "free":
                raise ValueError(
                    'transition_covariates need transition="free" or "continuous", not '
                    f"{self.transition!r}"
                )
            return LogitTransitions(np.zeros((*table.shape, 1 + len(terms))), terms)
        if self.transition == "mtd" and order and states > 1:
            return MixtureTransitions(
                np.full(order, 1 / order), np.full((states, states), 1 / states)
            )
        if self.transition == "by_time":
            ends = [
                np.max(b.offsets + b.lengths) for part in source.parts() for b in blocks_of(part)
            ]
            rows = max(source.placement.collect(max(ends)))
            return TransitionsByTime(np.broadcast_to(table, (rows, *table.shape)))
        return table

    def _classes(self, chain: AnyChain, schema: Schema) -> LatentClasses:
        """Return a mixture of latent classes, each with its own copy of `chain`."""
        count, terms = int(self.classes), schema.terms(self.class_covariates)
        if terms:
            return LatentClasses(None, [chain] * count, np.zeros((count, 1 + len(terms))), terms)
        return LatentClasses(np.full(count, 1 / count), [chain] * count)


def _covariate_names(covariates: Any) -> list[str]:
    """Return all covariate names in a name, a list or a nested mapping of them."""
    if not isinstance(covariates, Mapping):
        return as_names(covariates)
    return [name for names in covariates.values() for name in _covariate_names(names)]
