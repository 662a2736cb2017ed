"""The bootstrap likelihood-ratio test."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jaxhmm._arguments import check_whole
from jaxhmm.chains import can_embed_in_larger_chain
from jaxhmm.execution import Placement, program
from jaxhmm.models import HMM, terms_of
from jaxhmm.parameters import INDEX, STATE, TERM, parameters
from jaxhmm.results import Fit, Replicates, placement_of, recursion_of, whole_data
from jaxhmm.solvers import Layout, embed_in_larger_model, lift_zero_probabilities


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """This class holds the result of `likelihood_ratio_test`."""

    statistic: float
    """Twice the alternative's gain in log-likelihood over the null model."""
    p_value: float
    replicates: np.ndarray
    """The statistic on each data set simulated from the null model."""

    def __repr__(self) -> str:
        return f"LikelihoodRatioTest(statistic={self.statistic:.3f}, p_value={self.p_value:.4g})"


def likelihood_ratio_test(
    null: Fit, alternative: Fit, replicates: int = 199, *, starts: int = 4, seed: int = 0
) -> LikelihoodRatioTest:
    """Test a fit against a larger one on the same data, by simulating from the smaller.

    The usual chi-squared distribution does not hold when testing the number of states, or with
    probabilities at 0. Each replicate is fitted by both models from `starts` starts. If the
    alternative was found by a much wider search than that, the p-value is too small: raise
    `starts`.
    """
    check_whole("starts", starts, 2)
    if not isinstance(null, Fit) or not isinstance(alternative, Fit):
        raise ValueError("the test takes one Fit of each model")
    small, large = null.model, alternative.model
    if (
        small.n_parameters >= large.n_parameters
        or small.states > large.states
        or (small.order > large.order and small.states > 1)
    ):
        raise ValueError("the null model must come first, and be nested in the alternative")
    first, second = whole_data(null), whole_data(alternative)
    same_rows = first.to_frame()[first.responses].equals(second.to_frame()[second.responses])
    if not same_rows or not np.array_equal(first.weights, second.weights):
        raise ValueError("the two fits must be of the same data")
    data = Replicates(
        small, second, placement_of(alternative), recursion_of(null), replicates, seed
    )

    def fit_replicates(fit: Fit, *warm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit this model to every replicate, and return the points and log-likelihoods."""
        layout = Layout(fit.model)
        own = np.broadcast_to(
            lift_zero_probabilities(layout, layout.point(fit.model), 0.01),
            (replicates, layout.size),
        )
        found = data.fit_each(layout, np.stack([*warm, own], 1), starts, recursion_of(fit))
        return found.point, found.of_winner(found.scores.log_likelihood)

    points, null_values = fit_replicates(null)
    _, alternative_values = fit_replicates(
        alternative, *_starts_from_null_fits(small, points, large, np.random.default_rng(seed))
    )
    fitted = np.isfinite(null_values) & np.isfinite(alternative_values)
    # The null's maximum is a point of the alternative too, so the gain is at least 0.
    gains = 2 * np.maximum(alternative_values[fitted] - null_values[fitted], 0)
    statistic = 2 * (alternative.log_likelihood - null.log_likelihood)
    return LikelihoodRatioTest(
        statistic, float(1 + (gains >= statistic).sum()) / (1 + len(gains)), gains
    )


def _starts_from_null_fits(
    small: HMM, points: np.ndarray, large: HMM, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return warm starts for the alternative, made from the null model's fit to each replicate.

    The list is empty unless the alternative only adds one state or one order to the null model.
    """
    growth = (large.states - small.states, large.order - small.order)
    if (
        growth not in ((0, 1), (1, 0))
        or _shape_signature(small) != _shape_signature(large)
        or not can_embed_in_larger_chain(small.chain)
    ):
        return []
    inner, outer = Layout(small), Layout(large)
    splits = rng.integers(small.states, size=len(points)) if growth[0] else None
    with Placement().active():
        grown = np.asarray(_growing(inner, outer)(points, splits))
    return [
        lift_zero_probabilities(
            outer, grown + rng.normal(0, 0.3, grown.shape) * outer.may_vanish, 0.01
        )
    ]


@program
def _growing(inner: Layout, outer: Layout) -> Callable:
    """Build the program that embeds each point of the `inner` model in the `outer` one."""
    return jax.vmap(lambda point, split: embed_in_larger_model(inner.model(point), outer, split))


def _shape_signature(model: HMM) -> tuple:
    """Return a comparable description of a model, without its number of states and its order."""
    emission = [
        (p.name, [None if axis == STATE else n for axis, n in zip(p.axes, p.shape, strict=True)])
        for p in parameters(model.emission, model.states)
    ]
    chain = [
        (p.name, INDEX in p.axes, TERM in p.axes and p.labels) for p in parameters(model.chain)
    ]
    return emission, chain, terms_of(model)
