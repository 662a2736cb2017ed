"""Optax optimizers that need more than a gradient, or that are sensitive to the loss's level."""

import numpy as np
import optax
import pytest
from optax import contrib

import jaxhmm
from tests.examples import normal_model, regimes

pytestmark = pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
Y, START = regimes(), normal_model((1, 2)).with_pseudocounts(1)
SAM = optax.adam(0.05), optax.chain(contrib.normalize(), optax.sgd(1e-3))
OPTIMIZERS = {
    "lookahead": optax.lookahead(optax.adam(0.05), 5, 0.5),
    "multi_steps": optax.MultiSteps(optax.polyak_sgd(0.5), 2),
    "sam": contrib.sam(*SAM),
    "opaque_sam": contrib.sam(*SAM, opaque_mode=True),
    "sophia": contrib.sophia(0.02, weight_decay=0),
}


@pytest.mark.parametrize(
    "name",
    [n if i < 2 else pytest.param(n, marks=pytest.mark.slow) for i, n in enumerate(OPTIMIZERS)],
)
def test_it_reaches_the_maximum_of_em(name):
    fit = jaxhmm.fit(Y, start=START, optimizer=OPTIMIZERS[name], max_iterations=3000)
    assert fit.trace[-1] == pytest.approx(jaxhmm.fit(Y, start=START).trace[-1], abs=0.01)


@pytest.mark.parametrize(
    "optimizer", [optax.polyak_sgd(0.5), pytest.param(contrib.momo(), marks=pytest.mark.slow)]
)
def test_a_step_that_depends_on_the_loss_gives_the_same_fit_at_any_scale(optimizer):
    best = jaxhmm.fit(Y, start=START).trace[-1]
    for unit in (1, 0.01, 1e4):
        start = normal_model((unit, 2 * unit), unit).with_pseudocounts(1)
        fit = jaxhmm.fit(unit * Y, start=start, optimizer=optimizer)
        assert fit.trace[-1] + len(Y) * np.log(unit) == pytest.approx(best, abs=1e-3)


def test_optax_still_marks_lookahead_as_the_solver_assumes():
    """Optax has no public way to ask what an optimizer's `init` takes, so its name is read."""
    wrapped, plain = OPTIMIZERS["lookahead"], optax.adam(0.05)
    assert "lookahead" in wrapped.init.__qualname__ and "lookahead" not in plain.init.__qualname__
    state = wrapped.init(optax.LookaheadParams.init_synced(np.zeros(2)))
    assert isinstance(state, optax.LookaheadState)


def test_one_that_needs_something_else_is_refused_by_name():
    def update(updates, state, params, *, temperature, **extras): ...

    optimizer = optax.GradientTransformationExtraArgs(lambda params: (), update)
    with pytest.raises(ValueError, match=r"not supported.*temperature"):
        jaxhmm.fit(Y, start=START, optimizer=optimizer)


def test_one_that_evaluates_the_loss_needs_all_the_data():
    with pytest.raises(ValueError, match="evaluates the loss itself"):
        jaxhmm.fit([jaxhmm.Data.series(Y)] * 2, start=START, optimizer=optax.lbfgs())
