"""The `HMM` class, which joins a chain and an emission and offers inference as methods."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhmm import inference
from jaxhmm._arguments import check_choice, check_rows
from jaxhmm._shown import Shown
from jaxhmm._tracing import transformable
from jaxhmm.chains import AnyChain, inner_states_of, transitions_of
from jaxhmm.data import Data, blocks_of, is_panel, longest, schema_of
from jaxhmm.emissions import Emission, Independent
from jaxhmm.inference import Plan, check_size
from jaxhmm.models import _forecasting, _passes, _simulation
from jaxhmm.models._checks import checked
from jaxhmm.models._forecast import Forecast
from jaxhmm.models._model import Model, inner_size, permute_states, response_labels
from jaxhmm.models._posteriors import TileFunction, decoder, filtered, smoothed
from jaxhmm.models._printing import format_model
from jaxhmm.models._simulation import Simulation
from jaxhmm.models._stream import Stream
from jaxhmm.parameters import Simplex, map_parameters, parameters, with_fixed, with_shared


class HMM(Model, Shown):
    """A hidden Markov model: an immutable pytree whose leaves are unconstrained.

    Its methods take `Data`, or an array for one series. For a panel, results gain a leading axis
    of units and are padded to the longest. `emission` may be `{column: emission}`.
    """

    def __init__(self, chain: AnyChain, emission: Emission | Mapping[str, Emission]) -> None:
        self.chain, self._schema = chain, None
        self.emission = Independent(emission) if isinstance(emission, Mapping) else emission
        if not isinstance(chain, AnyChain) or not isinstance(self.emission, Emission):
            raise TypeError("HMM takes a Chain and then an Emission")
        traits, classes = self.emission.describe(), inner_states_of(chain).classes.max() + 1
        if traits.states not in (None, chain.states):
            raise ValueError(
                f"the chain has {chain.states} states, but the emission {traits.states}"
            )
        if traits.classes not in (1, classes):
            raise ValueError(f"the chain has {classes} classes, but the emission {traits.classes}")
        check_size(*inner_size(self))

    def __repr__(self) -> str:
        return format_model(self)

    def __hash__(self) -> int:
        """Hash by identity, since `jax.jit(model.log_likelihood)` hashes the bound method."""
        return id(self)

    def log_likelihood(self, data: Any, *, recursion: str = "auto") -> Array:
        """Return the log-likelihood, as a weighted sum over the units."""
        return _log_likelihood(self, checked(self, data), Plan.of(recursion))

    def smooth(self, data: Any, *, recursion: str = "auto") -> inference.Posterior:
        """Return each unit's unweighted posterior given all its data (forward-backward)."""
        varies = not transitions_of(self.chain).homogeneous
        has_time_axis = inference.Posterior(False, True, False, varies)  # type: ignore[arg-type]
        return _map_over_data(
            smoothed, self, checked(self, data), has_time_axis, 0, Plan.of(recursion)
        )

    def filter(self, data: Any, *, recursion: str = "auto") -> inference.Filtered:
        """Return the distribution of each state given the data up to its time."""
        has_time_axis = inference.Filtered(False, True, True)  # type: ignore[arg-type]
        return _map_over_data(
            filtered, self, checked(self, data), has_time_axis, 0, Plan.of(recursion)
        )

    def decode(self, data: Any, method: str = "viterbi", *, recursion: str = "auto") -> Array:
        """Return the Viterbi path or, with method "local", the most probable state at each time.

        The result is -1 on padding, and for data that are impossible under the model.
        """
        return _map_over_data(
            decoder(method), self, checked(self, data), True, -1, Plan.of(recursion)
        )

    def sample_paths(
        self, key: Array, data: Any, draws: int | None = None, *, recursion: str = "auto"
    ) -> Array:
        """Draw a path from the posterior of each unit, or `draws` paths on a new first axis."""
        check_rows(draws=draws, steps=longest(data := checked(self, data)), units=data.n_units)
        keys = key if draws is None else jax.random.split(key, draws)
        return _simulation.posterior_paths(self, data, keys, draws is not None, Plan.of(recursion))

    def forecast(
        self,
        data: Any,
        steps: int = 1,
        covariates: Any = None,
        *,
        plug_in: bool = False,
        recursion: str = "auto",
    ) -> Forecast:
        """Forecast the next `steps` states and observations of each unit.

        `covariates` holds the covariates' future values: `{name: values}` or a frame, where the
        values are one number, `(steps,)`, or for a panel `(n, steps)` or labelled by unit.
        `plug_in=True` takes the decoded last h states as known, as the paper does, instead of
        averaging over them.
        """
        data, plan = checked(self, data), Plan.of(recursion)
        return _forecasting.forecast(self, data, steps, covariates, plug_in, plan)

    def stream(self) -> Stream:
        """Return a filter that takes one observation at a time, in constant memory."""
        return Stream.start(self)

    def simulate(
        self, key: Array, steps: int, units: int | None = None, covariates: Any = None
    ) -> Simulation:
        """Draw states and observations for one series, or for a panel of `units`.

        `covariates` is as in `forecast`. It must include the first values of any lagged responses
        that `Data` made.
        """
        return _simulation.simulate(self, key, steps, units, covariates)

    def replicate(self, key: Array, data: Any) -> Data:
        """Simulate data with the same units, lengths, covariates and missing values as `data`."""
        return _simulation.replicate(self, key, checked(self, data))

    def fix(self, *names: str) -> Self:
        """Hold parameters at their present values in every fit.

        Names are as in `Fit.estimates()`: "mean", "mean[1]", "transition[0,1]", "transition[0,:]".
        Values that are traced when they are fixed can be differentiated; see `solve`.
        """
        return with_fixed(self, names, response_labels(self))

    def share(self, *names: str) -> Self:
        """Give parameters one value for all states in every fit, beginning at their average.

        Names are as for `fix`: "scale", "coefficients[:,x]".
        """
        return with_shared(self, names, response_labels(self))

    def with_pseudocounts(self, counts: float | Mapping[str, Any]) -> Self:
        """Add pseudocounts to every free cell of the tables of probabilities.

        `counts` is one number for all tables, or a mapping from the names of some tables to one
        count for all their cells or an array of counts.
        """
        tables = [p.name for p in parameters(self) if isinstance(p, Simplex)]
        chosen = dict(counts) if isinstance(counts, Mapping) else dict.fromkeys(tables, counts)
        for name, count in list(chosen.items()):
            if not (parts := [table for table in tables if table.endswith(f".{name}")]):
                check_choice(name, tables, "table of probabilities")
            chosen = dict.fromkeys(parts, count) | chosen

        def counted(p: Any) -> Any:
            return p.with_pseudocounts(chosen[p.name]) if p.name in chosen else p

        return map_parameters(counted, self)

    def relabel(self, order: Sequence[int] | np.ndarray) -> Self:
        """Return the same model with old state `order[i]` as state i."""
        if sorted(order) != list(range(self.states)):
            raise ValueError(f"order must list each of the {self.states} states once, not {order}")
        return permute_states(self, np.array(order))


@transformable
@eqx.filter_jit
def _log_likelihood(model: HMM, data: Data, plan: Plan) -> Array:
    first, *others = (
        _passes.block_log_likelihood(model, schema_of(data), b, plan) for b in blocks_of(data)
    )
    return sum(others, first)


@transformable
@eqx.filter_jit
def _map_over_data(
    function: TileFunction, model: HMM, data: Data, has_time_axis: PyTree, fill: int, plan: Plan
) -> PyTree:
    """Apply `function` to every unit of the data, and join the results in the units' order.

    `has_time_axis` marks the parts of the result that run over time. Those are padded with `fill`
    to the longest unit.
    """

    def join(over_time: bool, *parts: Array) -> Array:
        joined = _passes.join_blocks(
            blocks_of(data), list(parts), longest(data) if over_time else None, fill
        )
        return joined if is_panel(data) else joined[0]

    results = [
        _passes.map_over_units(function, model, schema_of(data), b, plan) for b in blocks_of(data)
    ]
    return jax.tree.map(join, has_time_axis, *results)
