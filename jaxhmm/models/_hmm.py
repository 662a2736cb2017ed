"""The model: a chain and an emission."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxhmm import inference
from jaxhmm.data._data import Data
from jaxhmm.data._schema import Schema, require
from jaxhmm.models import _catalogue, _forecasting, _passes, _simulation
from jaxhmm.models._chain import Chain
from jaxhmm.models._forecast import Forecast
from jaxhmm.models._logit import Logit
from jaxhmm.models._parameters import Simplex, replace
from jaxhmm.models._reading import checked
from jaxhmm.models._simulation import Simulation
from jaxhmm.models._stream import Stream
from jaxhmm.models.emissions import Emission, Independent


class HMM(eqx.Module):
    """A hidden Markov model: an immutable pytree whose leaves are unconstrained.

    Its methods take `Data`, or an array for one series. For a panel, results gain a leading axis
    of units and are padded to the longest. `emission` may be `{column: emission}`.
    """

    chain: Chain
    emission: Emission
    _schema: Schema | None = eqx.field(static=True)
    """The columns of the data that it was fitted to."""

    def __init__(self, chain: Chain, emission: Emission | Mapping[str, Emission]) -> None:
        self.chain, self._schema = chain, None
        self.emission = Independent(emission) if isinstance(emission, Mapping) else emission
        if not isinstance(chain, Chain) or not isinstance(self.emission, Emission):
            raise TypeError("HMM takes a Chain and then an Emission")
        if self.emission._shape[0] not in (None, chain.states):
            raise ValueError(
                f"the chain has {chain.states} states, but the emission {self.emission._shape[0]}"
            )

    def __hash__(self) -> int:
        """So that `jax.jit(model.log_likelihood)` works, which hashes the bound method."""
        return id(self)

    @property
    def states(self) -> int:
        return self.chain.states

    @property
    def order(self) -> int:
        return self.chain.order

    @property
    def n_parameters(self) -> int:
        """The free parameters: structural zeros and fixed values are left out."""
        return sum(parameter.count for parameter in _catalogue.parameters(self))

    def log_likelihood(self, data: Any, *, recursion: str = "auto") -> Array:
        """The weighted total over units."""
        return _log_likelihood(self, checked(self, data), recursion)

    def log_prior(self) -> Any:
        """The pseudocounts' term in the objective; 0 without them."""
        tables = [p for p in _catalogue.parameters(self) if isinstance(p, Simplex)]
        return sum(table.log_prior for table in tables if table.pseudocount)

    def smooth(self, data: Any, *, recursion: str = "auto") -> inference.Posterior:
        """The posterior of each unit given all its data, unweighted."""
        timed = inference.Posterior(False, True, False, not self.chain._moves.homogeneous)  # type: ignore[arg-type]
        return _each_unit(
            inference.smooth, self, checked(self, data), timed, 0, recursion=recursion
        )

    def filter(self, data: Any) -> inference.Filtered:
        """The law of each state given no later data."""
        timed = inference.Filtered(False, True, True)  # type: ignore[arg-type]
        return _each_unit(inference.filter, self, checked(self, data), timed, 0)

    def decode(self, data: Any, method: str = "viterbi") -> Array:
        """The likeliest path, or with "local" each likeliest state. -1 is padding or impossible."""
        return _each_unit(decoder(method), self, checked(self, data), True, -1)

    def sample_paths(self, key: Array, data: Any, draws: int | None = None) -> Array:
        """A path from the posterior of each unit, or `draws` of them on a new first axis."""
        keys = key if draws is None else jax.random.split(key, draws)
        return _simulation.posterior_paths(self, checked(self, data), keys, draws is not None)

    def forecast(
        self, data: Any, steps: int = 1, covariates: Any = None, *, plug_in: bool = False
    ) -> Forecast:
        """The next `steps` states and observations of each unit.

        `covariates` holds their future values: `{name: values}` or a frame, where the values are
        one number, `(steps,)`, or `(n, steps)` for a panel. `plug_in=True` takes the decoded last
        h states as known, as the paper does, instead of averaging over them.
        """
        return _forecasting.forecast(self, checked(self, data), steps, covariates, plug_in)

    def stream(self) -> Stream:
        """A filter that takes one observation at a time, in constant memory."""
        return Stream.start(self)

    def simulate(
        self, key: Array, steps: int, units: int | None = None, covariates: Any = None
    ) -> Simulation:
        """States and observations for a series, or for a panel of `units`.

        `covariates` is as in `forecast`. An autoregression needs its lags' first values among them.
        """
        return _simulation.simulate(self, key, steps, units, covariates)

    def replicate(self, key: Array, data: Any) -> Data:
        """Simulated data with the same units, lengths, covariates and missing values."""
        return _simulation.replicate(self, key, checked(self, data))

    def fix(self, *names: str) -> Self:
        """Hold parameters at their present values in every fit.

        Names are as in `Fit.estimates()`: "mean", "mean[1]", "transition[0,1]", "transition[0,:]".
        """
        return _catalogue.fixed(self, names, self._response_labels)

    def with_pseudocounts(self, counts: float | Mapping[str, float]) -> Self:
        """Add imaginary counts to every free cell of each table of probabilities, or of some."""
        tables = [p.name for p in _catalogue.parameters(self) if isinstance(p, Simplex)]
        chosen = counts if isinstance(counts, Mapping) else dict.fromkeys(tables, counts)
        for name, count in chosen.items():
            require(name, tables, "table of probabilities")
            if not 0 <= count < np.inf:
                raise ValueError(f"pseudocounts must be finite and not negative, not {count}")
        return _catalogue.map_parameters(
            lambda p: replace(p, pseudocount=float(chosen[p.name])) if p.name in chosen else p, self
        )

    def relabel(self, order: Sequence[int] | np.ndarray) -> Self:
        """The same model with old state `order[i]` as state i."""
        if sorted(order) != list(range(self.states)):
            raise ValueError(f"order must list each of the {self.states} states once, not {order}")
        return _catalogue.map_parameters(lambda p: p.permuted(np.array(order)), self, self.states)

    @property
    def _closed_form(self) -> bool:
        return self.chain._closed_form and self.emission._closed_form

    @property
    def _terms(self) -> tuple[str, ...]:
        logits = [p for p in _catalogue.parameters(self.chain) if isinstance(p, Logit)]
        terms = [term for logit in logits for term in logit.covariates]
        return tuple(dict.fromkeys([*terms, *self.emission._terms]))

    @property
    def _response_names(self) -> tuple[str, ...]:
        if isinstance(self.emission, Independent):
            return self.emission.columns
        return (
            tuple(c.name for c in self._schema.responses)
            if self._schema and self._schema.named
            else ()
        )

    @property
    def _response_labels(self) -> tuple[str, ...]:
        width = len(self._schema.responses) if self._schema else self.emission._shape[1] or 1
        return self._response_names or tuple(map(str, range(width)))


def _decode_locally(*tables: Array, length: Array) -> Array:
    marginals = inference.smooth(*tables, length=length).marginals
    return jax.numpy.where(marginals.any(-1), marginals.argmax(-1), -1)


def decoder(method: str) -> Callable:
    methods: dict[str, Callable] = {"viterbi": inference.viterbi, "local": _decode_locally}
    require(method, methods, "decoding method")
    return methods[method]


@eqx.filter_jit
def _log_likelihood(model: HMM, data: Data, recursion: str) -> Array:
    first, *others = (
        _passes.log_likelihood(model, data._schema, b, recursion) for b in data._blocks
    )
    return sum(others, first)


@eqx.filter_jit
def _each_unit(
    function: Callable, model: HMM, data: Data, timed: Any, fill: int, **options: Any
) -> Any:
    """`timed` says which parts of the function's result run over time."""

    def join(over_time: bool, *parts: Array) -> Array:
        joined = _passes.gather(data._blocks, list(parts), data._rows if over_time else None, fill)
        return joined if data._is_panel else joined[0]

    results = [_passes.each_unit(function, model, data._schema, b, **options) for b in data._blocks]
    return jax.tree.map(join, timed, *results)
