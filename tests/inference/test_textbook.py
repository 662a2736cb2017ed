"""The paper's recursion agrees with path enumeration, and every faster form agrees with it."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxhmm import inference
from jaxhmm.inference import _textbook
from tests.enumeration import enumerate_paths, random_problem


def tables_by_time(log_initial, log_transition, rows):
    """Return the paper's p_t. The first h are the conditionals of the initial distribution."""
    initial, order = np.exp(log_initial), np.ndim(log_initial)
    shape = (log_transition.shape[-1],) * (order + 1)
    p = np.array(np.broadcast_to(np.exp(log_transition), (rows, *shape)))
    for t in range(order):
        so_far = initial.sum(tuple(range(t + 1, order)))
        p[t] = so_far / so_far.sum(-1, keepdims=True)
    return p


@jax.jit
def by_the_book(p, f):
    q = _textbook.posterior_transitions(p, f)
    return _textbook.log_likelihood(p, f, q), q, _textbook.joint_posteriors(q)


def check(found, problem):
    """Compare a posterior with the textbook's, and return the textbook's q."""
    log_initial, log_transition, log_emissions = problem
    order, rows = np.ndim(log_initial), len(log_emissions)
    p = tables_by_time(log_initial, log_transition, rows)
    log_likelihood, q, joint = map(np.asarray, by_the_book(p, np.exp(log_emissions)))
    counts = found.transition_counts
    assert_allclose(found.log_likelihood, log_likelihood, rtol=1e-12)
    assert_allclose(found.marginals, joint.sum(tuple(range(1, order + 1))), atol=1e-11)
    if counts.ndim == joint.ndim:
        assert_allclose(counts[order:], joint[order:], atol=1e-11)
    else:
        assert_allclose(counts, joint[order:].sum(0), atol=1e-9)
    return q


@pytest.mark.parametrize("order", range(4))
def test_the_textbook_form_agrees_with_enumeration(order):
    rng = np.random.default_rng(order)
    for varying in (False, True):
        problem = random_problem(rng, 3, order, 6, varying=varying)
        check(enumerate_paths(*problem), problem)


@pytest.mark.parametrize("recursion", ["bartolucci", "factored", "parallel"])
@pytest.mark.parametrize("order", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_fast_and_the_exact_forms_agree_with_it_on_a_long_series(order, recursion):
    problem = random_problem(np.random.default_rng(order), 2, order, 300)
    q = check(inference.smooth(*problem, recursion=recursion), problem)  # A fast form.
    exact = inference.posterior_transitions(*problem, recursion=recursion)
    assert_allclose(exact, q, atol=1e-11)


def test_the_manual_shows_this_code():
    source = Path(_textbook.__file__).read_text()
    manual = (Path(__file__).parents[2] / "docs/recursion.md").read_text()
    assert source[source.index("import jax.numpy") :] in manual
