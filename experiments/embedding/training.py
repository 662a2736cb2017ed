"""An ordinary Optax loop, which knows nothing of hidden Markov models."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import optax
from jax import Array

Model = TypeVar("Model", bound=eqx.Module)


def train(model: Model, loss: Callable[[Model], Array], steps: int, rate: float) -> Model:
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))

    @eqx.filter_jit
    def step(model: Model, state: Any) -> tuple[Model, Any]:
        updates, state = optimizer.update(eqx.filter_grad(loss)(model), state)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(steps):
        model, state = step(model, state)
    return model
