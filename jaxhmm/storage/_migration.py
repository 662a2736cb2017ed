"""Reading files of earlier format versions. The tables here describe those, and never change."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxhmm.emissions import Emission, Independent, with_declared_roles
from jaxhmm.models import HMM
from jaxhmm.results import Finding, Fit
from jaxhmm.solvers import Layout
from jaxhmm.storage._batches import named_estimates
from jaxhmm.storage._codec import decode, encode


def decode_earlier(
    content: dict, version: int, arrays: dict[str, np.ndarray], families: dict[str, type]
) -> Any:
    """Bring a manifest's content up to the present format, and decode it."""
    read, write = partial(decode, arrays=arrays, families=families), partial(encode, arrays=arrays)
    if version < 3:
        content = _with_new_keys(content)
    if content["type"] == "fit":
        content = content | {"findings": write(tuple(map(_as_finding, content["warnings"])))}
    if content["type"] == "fits":
        content = _with_named_parts(content, read, write)
    return _with_roles(read(content)) if version < 3 else read(content)


# Versions 1 and 2.

_PARAMETER = {"intercept": False, "shared": None}
_ADDED_KEYS: dict[str, dict] = {
    **dict.fromkeys(("real", "simplex", "logit", "covariance"), _PARAMETER),
    "positive": _PARAMETER | {"collapses": False, "floor": 0.0},
    "columns": {"spacing": None, "waves": None, "survey": False, "state_labels": None},
    "column": {"implied": False},
    "data": {"notes": []},
}


def _with_new_keys(node: Any) -> Any:
    if isinstance(node, list):
        return [_with_new_keys(item) for item in node]
    if not isinstance(node, dict):
        return node
    return _ADDED_KEYS.get(node["type"], {}) | {key: _with_new_keys(v) for key, v in node.items()}


def _with_roles(saved: Any) -> Any:
    """Have each family declare its parameters' roles again, since the file recorded fewer."""
    if not isinstance(saved, HMM):
        field = "model" if isinstance(saved, Fit) else "_form"
        return dataclasses.replace(saved, **{field: _with_roles(getattr(saved, field))})

    def is_family(node: object) -> bool:
        return isinstance(node, Emission) and not isinstance(node, Independent)

    return jax.tree.map(
        lambda node: with_declared_roles(node) if is_family(node) else node,
        saved,
        is_leaf=is_family,
    )


# Versions 1 to 3.

_CODES_BY_PHRASE = {
    "it stopped at the cap": "max_iterations",
    "the optimizer stopped making progress": "stalled",
    "the fit was interrupted": "interrupted",
    "there are more states (": "too_many_states",
    "there are more parameters (": "too_many_parameters",
    "collapsed variance:": "collapsed_variance",
    "collapsed density:": "collapsed_density",
    "collapsed state:": "collapsed_state",
    "starts scored higher only by": "collapsed_starts",
    "have identical emissions": "identical_states",
    "possible separation:": "separation",
    "the slopes on ": "held_slopes",
    "is too far from 0": "uncentred_covariate",
    "would underflow or overflow": "extreme_values",
    " is empty: ": "empty_state",
    "unvisited histories": "unvisited_histories",
}
_STATUSES = (
    "running", "converged", "max_iterations", "stalled", "failed", "interrupted", "dropped",
)  # fmt: skip
_ORIGINS = (
    "quantiles of level", "quantiles of size", "quantiles of local size",
    "quantiles of local level", "clusters", "random level", "random size", "random clusters",
    "given",
)  # fmt: skip


def _as_finding(message: str) -> Finding:
    """Find a warning's code by its earliest known phrase, since a user's name could hold one."""
    phrases = sorted((phrase for phrase in _CODES_BY_PHRASE if phrase in message), key=message.find)
    return Finding(_CODES_BY_PHRASE[phrases[0]] if phrases else "other", {}, message)


def _with_named_parts(fits: dict, read: Callable, write: Callable) -> dict:
    """These versions saved the solver's own records, with each model's leaves end to end.

    The leaves and the regression terms are still in that order, as a test of `storage` checks.
    """
    outcome, summary = fits["outcome"], fits["summary"]
    scores, layout = outcome["scores"], Layout(read(fits["form"]))
    names = {"origin_names": _ORIGINS, "status_names": _STATUSES, "term_names": tuple(layout.terms)}
    computed = names | named_estimates(layout, read(outcome["point"]), read(outcome["visits"]))
    return {
        **{key: part for key, part in fits.items() if key not in ("outcome", "summary", "origins")},
        **{key: write(value) for key, value in computed.items()},
        **{key: scores[key] for key in ("log_likelihood", "iterations", "status", "collapsed")},
        "origin": fits["origins"],
        "objective": scores["value"],
        "winner": outcome["winner"],
        "n_observations": summary["occasions"],
        "n_units": summary["units"],
        "unweighted_observations": summary["cells"],
        "unweighted_units": summary["sequences"],
        "response_moments": [summary["responses"][key] for key in ("total", "mean", "squares")],
        "term_moments": [summary["terms"][key] for key in ("total", "mean", "squares")],
    }
