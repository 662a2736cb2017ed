"""Bringing what an earlier format holds up to the present one."""

import dataclasses

import jax

from jaxhmm.emissions import Emission, Independent, with_declared_roles
from jaxhmm.models import HMM
from jaxhmm.results import Fit

_ADDED_IN_2 = {
    **{word: {"intercept": False} for word in ("real", "simplex", "logit", "covariance")},
    "positive": {"intercept": False, "collapses": False},
}


def with_new_keys(node: object) -> object:
    """A manifest of version 1, with the keys that version 2 added."""
    if isinstance(node, list):
        return [with_new_keys(item) for item in node]
    if not isinstance(node, dict):
        return node
    return _ADDED_IN_2.get(node["type"], {}) | {key: with_new_keys(v) for key, v in node.items()}


def with_roles(saved: HMM | Fit) -> HMM | Fit:
    """Version 1 did not record the roles of parameters, so their families say them again."""
    if isinstance(saved, Fit):
        return dataclasses.replace(saved, model=with_roles(saved.model))  # type: ignore[arg-type]

    def is_family(node: object) -> bool:
        return isinstance(node, Emission) and not isinstance(node, Independent)

    return jax.tree.map(
        lambda node: with_declared_roles(node) if is_family(node) else node,
        saved,
        is_leaf=is_family,
    )
