"""A finding says what went wrong in a fit, or what is in doubt. This file words all findings.

Other code tests a finding's `code` and reads its `data`, and never searches its message.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jaxhmm.parameters import SCALE_FLOOR


class Finding(NamedTuple):
    """Saved files hold the codes and the keys of the data, so neither may be renamed."""

    code: str
    data: dict[str, Any]
    """The arguments of the message. A finding from a file older than format 4 has none."""
    message: str

    @classmethod
    def of(cls, code: str, **data: Any) -> "Finding":
        return cls(code, data, _KINDS[code].message(**data))

    @property
    def meaning(self) -> str:
        """What a report tells its reader about this kind of finding."""
        return _kind_of(self).meaning

    @property
    def is_grave(self) -> bool:
        """Whether `fit` raises the finding as a warning. It lists the others too."""
        return _kind_of(self).is_grave


def any_collapse(findings: Iterable[Finding]) -> bool:
    """Return whether a state has collapsed, so that the likelihood cannot be compared."""
    return any(_kind_of(finding).is_collapse for finding in findings)


class _Kind(NamedTuple):
    message: Callable[..., str]
    meaning: str
    is_grave: bool = True
    is_collapse: bool = False


def _kind_of(finding: Finding) -> _Kind:
    """A saved finding may have a code that this release does not know. It keeps its message."""
    return _KINDS.get(finding.code, _Kind(str, ""))


def _listed(items: list, most: int = 6) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def _collapsed_variance(parameters: list[str], singular: bool, repeats: tuple | None) -> str:
    """`repeats` is a response whose values repeat, with a key of `_REMEDIES`."""
    cause = (
        "the covariance is singular: a column is constant or collinear with others, or rows are "
        "too few"
        if singular
        else "a state sits on one value"
    )
    advice = f"; values of {repeats[0]!r} repeat, which {_REMEDIES[repeats[1]]}" if repeats else ""
    return (
        f"collapsed variance: {_listed(parameters)} regularised at the floor of {SCALE_FLOOR:g} x "
        f"the data's standard deviation ({cause}), so the likelihood means little{advice}"
    )


_REMEDIES = {
    "few_values": 'emission="categorical" fits',
    "counts": 'emission="negative_binomial" fits',
    "zeros": 'emission="gamma" with the option "zero_mass" fits',
    "other": 'emission="student_t", shared=["scale"], or blanking stale values, fits',
}
CONVERGENCE_ADVICE = (
    "The search ended before it reached a maximum, so the estimates could still move. Fit again "
    "from this result, with more iterations or another optimizer."
)
COLLAPSE_ADVICE = (
    "A state has shrunk onto a single value or line, which makes the fit look far better than it "
    "is. Do not compare its AIC or BIC with others. Look for repeated values or a constant column, "
    "or use fewer states."
)

_KINDS = {
    "max_iterations": _Kind(
        lambda: "the fit did not converge: it stopped at the cap of max_iterations",
        CONVERGENCE_ADVICE,
    ),
    "stalled": _Kind(
        lambda: (
            "the fit did not converge: the optimizer stopped making progress short of a maximum"
        ),
        CONVERGENCE_ADVICE,
    ),
    "interrupted": _Kind(
        lambda: "the fit was interrupted; pass it as start to go on",
        "The estimates are those reached so far, and could still move.",
    ),
    "too_many_states": _Kind(
        lambda states, values: f"there are more states ({states}) than distinct values ({values})",
        "The data cannot tell so many states apart. Use fewer.",
    ),
    "too_many_parameters": _Kind(
        lambda count, values: (
            f"there are more parameters ({count}) than observed values ({values:g})"
        ),
        "There are too few data to determine this model. Use a smaller one.",
    ),
    "collapsed_variance": _Kind(_collapsed_variance, COLLAPSE_ADVICE, is_collapse=True),
    "collapsed_density": _Kind(
        lambda parameters: (
            f"collapsed density: {_listed(parameters)} put a state on one value, so the likelihood "
            "means little"
        ),
        COLLAPSE_ADVICE,
        is_collapse=True,
    ),
    "collapsed_state": _Kind(
        lambda parameters: (
            f"collapsed state: {_listed(parameters)} is small only because its state passes "
            "through a few points; use fewer states, or share it"
        ),
        COLLAPSE_ADVICE,
        is_collapse=True,
    ),
    "collapsed_starts": _Kind(
        lambda count, starts: (
            f"{count} of {starts} starts scored higher only by a collapsed variance, and were set "
            "aside"
        ),
        "Some trial fits shrank a state onto a single value, which flatters the likelihood. A "
        "sound fit was preferred, so nothing needs doing.",
        is_grave=False,
    ),
    "identical_states": _Kind(
        lambda first, second: f"states {first} and {second} have identical emissions",
        "The data look the same in both, so they cannot be told apart. Fewer states may do.",
        is_grave=False,
    ),
    "separation": _Kind(
        lambda parameters: (
            f"possible separation: {_listed(parameters)} may be drifting to infinity"
        ),
        "A covariate predicts some outcome almost perfectly. The sign of its effect may be right, "
        "but its size and interval are not to be trusted.",
    ),
    "held_slopes": _Kind(
        lambda terms: f"the slopes on {_listed(terms)} are held at 0, and not counted",
        "",
        is_grave=False,
    ),
    "uncentred_covariate": _Kind(
        lambda term, dtype: (
            f"covariate '{term}' is too far from 0 for {dtype} to find its slope; centre it"
        ),
        "Its effect may be lost in rounding. Subtract its mean and fit again.",
    ),
    "extreme_values": _Kind(
        lambda parameters: (
            f"{_listed(parameters)} would underflow or overflow; centre any covariates"
        ),
        "Some values are too extreme to compute with, usually because a covariate lies far from 0.",
    ),
    "empty_state": _Kind(
        lambda state: (
            f"state {state} is empty: no observation belongs to it, so its parameters are not "
            "estimated"
        ),
        "The model has a state that the data do not use. Fewer states may do.",
    ),
    "unvisited_histories": _Kind(
        lambda histories: (
            f"unvisited histories, whose transitions are not estimated: {_listed(histories)}"
        ),
        "These runs of states never occur in the data, so their rows of the transition table say "
        "nothing.",
        is_grave=False,
    ),
    "lone_best_start": _Kind(
        lambda starts: f"only 1 of {starts} starts reached the best likelihood",
        "The likelihood has several peaks, and a higher one may have been missed. Fit again with "
        "more starts or another seed to confirm.",
        is_grave=False,
    ),
}
