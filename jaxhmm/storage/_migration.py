"""Bringing what an earlier format holds up to the present one."""

import dataclasses
from typing import Any

import jax

from jaxhmm.emissions import Emission, Independent, with_declared_roles
from jaxhmm.models import HMM
from jaxhmm.results import Fit
from jaxhmm.storage._vocabulary import RECORDS

_PARAMETER = {"intercept": False, "shared": None}
_ADDED: dict[str, dict] = {
    **dict.fromkeys(("real", "simplex", "logit", "covariance"), _PARAMETER),
    "positive": _PARAMETER | {"collapses": False, "floor": 0.0},
    "columns": {"spacing": None, "waves": None, "survey": False, "state_labels": None},
    "column": {"implied": False},
    "data": {"notes": []},
}


def with_new_keys(node: object) -> object:
    """A manifest of an earlier version, with the keys that have been added since."""
    if isinstance(node, list):
        return [with_new_keys(item) for item in node]
    if not isinstance(node, dict):
        return node
    return _ADDED.get(node["type"], {}) | {key: with_new_keys(v) for key, v in node.items()}


def with_roles(saved: Any) -> Any:
    """Earlier versions recorded fewer roles of parameters, so their families say them again."""
    if not isinstance(saved, HMM):
        field = "model" if isinstance(saved, Fit) else RECORDS["fits"][1]["form"]
        return dataclasses.replace(saved, **{field: with_roles(getattr(saved, field))})

    def is_family(node: object) -> bool:
        return isinstance(node, Emission) and not isinstance(node, Independent)

    return jax.tree.map(
        lambda node: with_declared_roles(node) if is_family(node) else node,
        saved,
        is_leaf=is_family,
    )
