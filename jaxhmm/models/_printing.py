"""Formatting a model as text."""

import textwrap

import jax
import numpy as np

from jaxhmm._tracing import is_traced
from jaxhmm.emissions import Emission, Independent, first_class_emission, unwrapped
from jaxhmm.models._model import Model
from jaxhmm.parameters import TERM, Parameter, parameters


def family_name(emission: Emission) -> str:
    if isinstance(emission := first_class_emission(emission), Independent):
        names = dict.fromkeys(family_name(emission[column]) for column in emission.columns)
        return ", ".join(names)
    return type(unwrapped(emission)).__name__


def format_model(model: Model) -> str:
    """Return the repr of a model. A traced parameter shows only its dtype and shape."""
    if not all(hasattr(p.raw, "dtype") for p in parameters(model)):
        return f"HMM({jax.tree.leaves(model)})"
    head = (
        f"HMM(states={model.states}, order={model.order}, emission={family_name(model.emission)})"
    )
    return "\n".join([head, *(_line(p) for p in parameters(model) if p.axes or p.count)])


def _line(p: Parameter) -> str:
    notes = [", ".join(map(str, p.labels))] * (TERM in p.axes)
    notes += ["fixed"] * (not p.free.any()) + ["shared"] * bool(p.is_shared.all())
    title = f"  {p.name}" + (f" ({'; '.join(notes)})" if notes else "") + ":"
    if is_traced(p.raw) or not isinstance(p.raw, np.ndarray | np.generic | jax.Array):
        return f"{title} {p.raw.dtype}{list(p.raw.shape)}"
    value = np.asarray(p.value)
    text = np.array2string(
        value, precision=4, suppress_small=bool(abs(value).max(initial=0) > 0.01), threshold=200
    )
    return f"{title}\n{textwrap.indent(text, '    ')}" if "\n" in text else f"{title} {text}"
