"""The bootstrap likelihood-ratio test."""

import itertools
from dataclasses import dataclass

import jax
import numpy as np

from jaxhmm._arguments import check_whole
from jaxhmm.fitting import _bootstrap, _neighbours
from jaxhmm.fitting._driver import FAILED
from jaxhmm.fitting._layout import Layout
from jaxhmm.fitting._result import Fit
from jaxhmm.fitting._starts import starts as fresh_starts
from jaxhmm.fitting._survey import survey
from jaxhmm.models import HMM, terms_of
from jaxhmm.parameters import INDEX, STATE, TERM, parameters


@dataclass(frozen=True)
class LikelihoodRatioTest:
    statistic: float
    """Twice the gain in log-likelihood."""
    p_value: float
    replicates: np.ndarray
    """The statistic on each data set simulated from the null model."""

    def __repr__(self) -> str:
        return f"LikelihoodRatioTest(statistic={self.statistic:.3f}, p_value={self.p_value:.4g})"


def likelihood_ratio_test(
    null: Fit, alternative: Fit, replicates: int = 199, *, starts: int = 4, seed: int = 0
) -> LikelihoodRatioTest:
    """Test a fit against a larger one on the same data, by simulating from the smaller.

    The chi-squared law does not hold for the number of states, or with probabilities at 0. Each
    replicate is fitted by both models from `starts` starts. If the alternative was found by a much
    wider search than that, the p-value is too small: raise `starts`.
    """
    check_whole("starts", starts, 2)
    small, large = null.model, alternative.model
    if (
        small.n_parameters >= large.n_parameters
        or small.states > large.states
        or (small.order > large.order and small.states > 1)
    ):
        raise ValueError("the null model must come first, and be nested in the alternative")
    first, second = null._whole_data, alternative._whole_data
    same_rows = first.to_frame()[first.responses].equals(second.to_frame()[second.responses])
    if not same_rows or not np.array_equal(first.weights, second.weights):
        raise ValueError("the two fits must be of the same data")
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        data = _bootstrap.replicated(small, second, replicates, seed)

        def scores(model: HMM, warm: list[list[np.ndarray]]) -> list:
            layout = Layout(model)
            found = survey(layout, alternative._training)
            supply = fresh_starts(layout, found, found.scales(layout), rng)
            shared = [
                layout.vector(_neighbours.revived(model, 0.01)),
                *(p for p, _ in itertools.islice(supply, starts)),
            ]
            return _bootstrap.refitted(
                layout, found, data, [[*own, *shared][:starts] for own in warm]
            )

        lower = scores(small, [[]] * replicates)
        inner, outer = Layout(small), Layout(large)
        upper = scores(large, [_grown(inner.model(run.best.point), outer, rng) for run in lower])
    pairs = [
        (a.best, b.best)
        for a, b in zip(lower, upper, strict=True)
        if FAILED not in (a.status, b.status)
    ]
    # The null's maximum is a point of the alternative too, so the gain is at least 0.
    gains = 2 * np.maximum([b.log_likelihood - a.log_likelihood for a, b in pairs], 0)
    statistic = 2 * (alternative.log_likelihood - null.log_likelihood)
    return LikelihoodRatioTest(
        statistic, float(1 + (gains >= statistic).sum()) / (1 + len(gains)), gains
    )


def _grown(model: HMM, layout: Layout, rng: np.random.Generator) -> list[np.ndarray]:
    """A start from the null's fit, where the alternative adds just one order or one state."""
    large = layout.template
    growth = (large.states - model.states, large.order - model.order)
    if growth not in ((0, 1), (1, 0)) or _form(model) != _form(large):
        return []
    point = _neighbours.contained(
        model, layout, int(rng.integers(model.states)) if growth[0] else None
    )
    point = point + rng.normal(0, 0.3, len(point)) * layout.may_vanish
    return [layout.vector(_neighbours.revived(layout.model(point), 0.01))]


def _form(model: HMM) -> tuple:
    """All of a model's shape but its number of states and its order."""
    emission = [
        (p.name, [None if axis == STATE else n for axis, n in zip(p.axes, p.shape, strict=True)])
        for p in parameters(model.emission, model.states)
    ]
    chain = [
        (p.name, INDEX in p.axes, TERM in p.axes and p.labels) for p in parameters(model.chain)
    ]
    return emission, chain, terms_of(model)
