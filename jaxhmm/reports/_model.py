"""The report's section that describes the model in words, with the main figures of its fit."""

import re
from collections import defaultdict

import jax

from jaxhmm.chains import AnyChain, initial_of, transitions_of
from jaxhmm.emissions import Emission, Independent
from jaxhmm.models import HMM, fitted_schema, terms_of
from jaxhmm.parameters import TERM, parameters
from jaxhmm.plots import class_chains, has_transition_covariates, is_by_time
from jaxhmm.reports._html import Content, aside, facts, paragraph
from jaxhmm.reports._words import counted, fixed, listed
from jaxhmm.results import Fit

STATUSES = {"max_iterations": "stopped at the cap"}
"""The wording of those statuses whose own names would not be clear to a reader."""
_FAMILIES = {
    "Volatility": "normal with mean 0",
    "StudentT": "Student's t",
    "NormalMixture": "a mixture of normals",
    "Poisson": "Poisson",
    "Weibull": "Weibull",
    "VonMises": "von Mises",
    "WrappedCauchy": "wrapped Cauchy",
    "LogNormal": "log-normal",
    "DoubleChain": "categorical, given its own past",
}
_WRAPPERS = {
    "ZeroMass": ", with extra probability at 0",
    "ByClass": ", with parameters by class",
    "Regressed": "",
}
"""The words that each wrapper adds to the name of the family inside it."""


def responses(model: HMM) -> list[str]:
    """Return the names of the model's responses, or an empty list if it does not know them."""
    if isinstance(model.emission, Independent):
        return list(model.emission.columns)
    schema = fitted_schema(model)
    return [column.name for column in schema.responses] if schema else []


def outline(model: HMM) -> str:
    """Return a phrase such as "3 states, order 1"."""
    return f"{counted(model.states, 'state')}, order {model.order}"


def in_words(model: HMM) -> Content:
    """Yield a paragraph on the chain and a paragraph on the emission."""
    yield paragraph(*_describe_chain(model))
    yield paragraph(*_describe_emission(model))


def figures(fit: Fit) -> dict[str, str]:
    """Return the fit's log-likelihood, sizes and information criteria, as labelled text."""
    found = {
        "Log-likelihood": fixed(fit.log_likelihood, 3),
        "Free parameters": f"{fit.n_parameters:,}",
        "Observed occasions": f"{fit.n_observations:,.10g}",
        "AIC": fixed(fit.aic),
        "BIC": fixed(fit.bic),
    }
    return found | ({"BIC by units": fixed(fit.bic_units)} if fit.n_units > 1 else {})


def section(fit: Fit) -> Content:
    yield from in_words(fit.model)
    starts = f"{fit.starts['reached_best'].sum()} of {len(fit.starts)}"
    yield facts(figures(fit) | {"Iterations": f"{fit.iterations:,}", "Starts at the best": starts})
    yield aside("AIC and BIC compare models of the same data. Lower is better.")


def _describe_chain(model: HMM) -> list[str]:
    chains = class_chains(model.chain)
    chain = chains[0]
    if model.states == 1:
        return ["There is one state, so the model has no regimes."]
    found = [f"At each occasion the process is in one of {model.states} hidden states."]
    if chain is not model.chain:
        classes = counted(len(chains), "latent class", "latent classes")
        found.append(f"Each unit belongs to one of {classes}, and each class has its own chain.")
        if hasattr(model.chain, "class_coefficients"):
            found.append("A unit's class depends on its covariates.")
    found.append(_describe_dependence(chain))
    if is_by_time(chain):
        found.append("The transitions differ from one occasion to the next.")
    elif has_transition_covariates(chain):
        found.append(f"The transitions depend on {_list_terms(model, transitions_of(chain))}.")
    if initial_of(chain) is None:
        found.append("The chain starts from its long-run distribution.")
    elif terms := _list_terms(model, initial_of(chain)):
        found.append(f"Where the chain starts depends on {terms}.")
    return found


def _describe_dependence(chain: AnyChain) -> str:
    """Return a sentence on how the next state depends on the earlier ones."""
    if getattr(chain, "rates", None) is not None:
        return "The state can change at any moment between occasions, at rates in continuous time."
    if getattr(chain, "dwell", None) is not None:
        return "Each state has its own distribution of the length of a stay (a semi-Markov chain)."
    if chain.order == 0:
        return "Each occasion's state is drawn afresh, whatever came before (order 0)."
    before = "the one" if chain.order == 1 else f"the {chain.order}"
    mixed = ", through a weighted mixture of the lags" * hasattr(chain, "lag_weights")
    return f"Each state depends on {before} before it{mixed} (order {chain.order})."


def _list_terms(model: HMM, part: object) -> str:
    """Return the regression terms that one `part` of the model uses, as a list in words."""
    labels = {label for p in parameters(part) if TERM in p.axes for label in p.labels}
    return listed([term for term in terms_of(model) if term in labels])


def _describe_emission(model: HMM) -> list[str]:
    emission, names = model.emission, responses(model) or ["the response"]
    groups: dict[str, list[str]] = defaultdict(list)
    for name in names:
        groups[
            _describe_family(emission[name] if isinstance(emission, Independent) else emission)
        ] += [name]
    distributions = [
        f"{listed(own)} {'is' if len(own) == 1 else 'are'} {family}"
        for family, own in groups.items()
    ]
    found = [f"Given the state, {'; '.join(distributions)}."]
    if isinstance(emission, Independent) and len(names) > 1:
        found.append("Within a state the responses are independent of each other.")
    if terms := list(dict.fromkeys(emission.describe().covariates)):
        found.append(f"The emission also depends on {listed(terms)}.")
    return found


def _describe_family(emission: Emission) -> str:
    """Return the name of the emission's family, in words."""
    kind = type(emission)
    if not kind.__module__.startswith("jaxhmm."):
        return f"of the family {kind.__name__}"
    if kind.__name__ in _WRAPPERS:
        parts = jax.tree.leaves(emission, lambda x: x is not emission and isinstance(x, Emission))
        inner = next(part for part in parts if isinstance(part, Emission))
        return _describe_family(inner) + _WRAPPERS[kind.__name__]
    return _FAMILIES.get(kind.__name__) or re.sub("(?<=.)(?=[A-Z])", " ", kind.__name__).lower()
