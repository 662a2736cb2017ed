"""A NumPyro distribution over sequences. It needs the `numpyro` extra."""

import math
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhmm._arguments import as_floats, check_whole
from jaxhmm._tracing import Values, is_traced, namespace
from jaxhmm.data import Data
from jaxhmm.emissions import Emission
from jaxhmm.models import HMM
from jaxhmm.parameters import parameters

if find_spec("numpyro") is None:
    raise ModuleNotFoundError('jaxhmm.numpyro needs NumPyro: pip install "jaxhmm[numpyro]"')

from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

__all__ = ["HMMDistribution"]

Shape = tuple[int, ...]


class HMMDistribution(Distribution):
    """The distribution of `steps` observations, with the states summed out. NaN is missing.

    An event is `(steps,)`, or `(steps, d)` for several responses. `model` may be a stack of models,
    as `jax.vmap` or `Fits.model` gives. `covariates` is `{name: numbers}`, where each broadcasts
    against `(..., steps)`. The leading axes of the stack and of the covariates are the batch.
    """

    pytree_data_fields = ("model", "covariates")

    def __init__(
        self,
        model: HMM,
        steps: int,
        covariates: Mapping[str, Any] | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(model, HMM):
            raise ValueError(f"model must be an HMM, as fit.model is, not a {type(model).__name__}")
        check_whole("steps", steps, 1)
        if covariates is not None and not hasattr(covariates, "items"):
            raise ValueError("covariates must be {name: values} or a frame")
        given = () if covariates is None else covariates.items()
        self.model = model
        self.covariates = {str(name): _checked_covariate(name, x, steps) for name, x in given}
        width = _count_responses(model)
        event = (int(steps),) if width == 1 else (int(steps), width)
        super().__init__(self._batch(), event, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(_FiniteOrMissing(), self.event_dim)

    @property
    def has_rsample(self) -> bool:
        """False, because a draw depends on discrete states and so has no useful derivative."""
        return False

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        def draw(model: HMM, covariates: dict[str, Array], key: Array) -> Array:
            return model.simulate(key, self.event_shape[0], covariates=covariates).observations

        shape = (*sample_shape, *self._batch())
        return self._over_batch(draw, jax.random.split(key, shape), shape)

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        def score(model: HMM, covariates: dict[str, Array], y: Array) -> Array:
            return model.log_likelihood(Data.series(y, covariates))

        value = as_floats(value, "value")
        if value.shape[-self.event_dim :] != self.event_shape:
            raise ValueError(
                f"the value's shape must end in {self.event_shape}, the steps and any responses, "
                f"but is {value.shape}; pad shorter sequences with NaN"
            )
        return self._over_batch(score, value, value.shape[: -self.event_dim])

    def _batch(self) -> Shape:
        """Compute the batch shape from the leaves: `batch_shape` misses axes that `vmap` adds."""
        shapes = [x.shape[:-1] for x in self.covariates.values()]
        return np.broadcast_shapes(_stack_shape(self.model), *shapes)

    def _over_batch(self, function: Callable, argument: Values, leading: Shape) -> Array:
        """Map `function(model, covariates, argument)` over the batch, with one flat `vmap`.

        `leading` is the batch shape of `argument`. A single model is shared rather than copied.
        """
        shape, stack = np.broadcast_shapes(self._batch(), leading), _stack_shape(self.model)
        results = eqx.filter_vmap(function, in_axes=(eqx.if_array(0) if stack else None, 0, 0))(
            _flatten_batch(self.model, stack, shape) if stack else self.model,
            {name: _flatten_batch(x, x.shape[:-1], shape) for name, x in self.covariates.items()},
            _flatten_batch(argument, leading, shape),
        )
        return results.reshape(shape + results.shape[1:])


class _FiniteOrMissing(constraints.ParameterFreeConstraint):
    """The constraint that allows any finite value, and NaN.

    A value outside the family's own support needs no mask, because its density is 0.
    """

    def __call__(self, x: Any) -> Values:
        x = as_floats(x, "value")
        return ~namespace(x).isinf(x)

    def feasible_like(self, prototype: Values) -> Array:
        return jnp.full_like(prototype, jnp.nan, float)


def _checked_covariate(name: str, values: Any, steps: int) -> Values:
    """Check a covariate, and broadcast its last axis to `steps`."""
    x = as_floats(values, f"covariate {name!r}")
    if x.shape[-1:] not in ((), (1,), (steps,)):
        raise ValueError(
            f"covariate {name!r} must have a last axis of {steps} steps, or of 1 if it is "
            f"constant, but has shape {x.shape}"
        )
    if not is_traced(x) and not np.isfinite(x).all():
        raise ValueError(f"covariate {name!r} is missing or infinite")
    return namespace(x).broadcast_to(x, (*x.shape[:-1], steps))


def _stack_shape(model: HMM) -> Shape:
    """Return the leading axes of a stack of models, or `()` for a single model."""
    first = parameters(model)[0]
    return first.raw.shape[: first.raw.ndim - len(first.shape)]


def _count_responses(model: HMM) -> int:
    """Return the number of responses in an observation.

    If a user's family does not declare it, it is read from the shape that its `sample` method
    returns. With no such method either, it is 1.
    """
    place = (0,) * len(_stack_shape(model))
    emission = jax.tree.map(lambda x: x[place] if place and eqx.is_array(x) else x, model.emission)
    traits = emission.describe()
    if traits.responses or type(emission).sample is Emission.sample:
        return traits.responses or 1
    terms = dict.fromkeys(traits.covariates, np.zeros(()))
    return jax.eval_shape(lambda: emission.sample(jax.random.key(0), terms)).shape[1]


def _flatten_batch(tree: PyTree, leading: Shape, shape: Shape) -> PyTree:
    """Broadcast the `leading` axes of each array to `shape`, and merge them into one axis."""

    def flat(x: Values) -> Array:
        rest = x.shape[len(leading) :]
        return jnp.broadcast_to(x, shape + rest).reshape(math.prod(shape), *rest)

    return jax.tree.map(lambda x: flat(x) if eqx.is_array(x) else x, tree)
