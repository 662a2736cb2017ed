"""Hamilton's switching autoregression, beside statsmodels."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

import jaxhmm
from experiments.benchmark.timing import Run, in_turns, repeated, seconds

_TABLE, _MEANS, _SCALE = np.array([[0.75, 0.25], [0.1, 0.9]]), [-0.4, 1.2], 0.8
_FORM = {"emission": "autoregressive", "shared": ["ar", "scale"], "initial": "stationary"}


def _model(lags: int) -> jaxhmm.HMM:
    emission = jaxhmm.Autoregressive(_MEANS, np.full(lags, -0.05), _SCALE)
    return jaxhmm.HMM(jaxhmm.Chain("stationary", _TABLE), emission).share("ar", "scale")


def _growth() -> np.ndarray:
    """Hamilton's 135 quarters if they are at hand, and otherwise a series like them."""
    if folder := os.environ.get("JAXHMM_REFERENCE_DATA"):
        return pd.read_csv(Path(folder, "gnp.csv"))["growth"].to_numpy()
    return np.asarray(_model(4).simulate(jax.random.key(0), 135).observations)


def _row(job: str, ours: Run, theirs: Run, first: float) -> dict:
    times = in_turns({"ours": ours, "theirs": theirs}, 3)
    ratios = times["theirs"] / times["ours"]
    own, other = (1e3 * np.median(t) for t in times.values())
    spread = {"ratio": np.median(ratios), "least": ratios.min(), "most": ratios.max()}
    return {"job": job, "ms": own, "statsmodels, ms": other, **spread, "first call, s": first}


def switching(depths: tuple[int, ...] = (4, 8)) -> Iterator[dict]:
    """Two states, warm. The gradient of statsmodels is its `score`, by complex steps."""
    y = _growth()
    warnings.simplefilter("ignore")
    for lags in depths:
        peer, model = MarkovAutoregression(y, 2, lags, switching_ar=False), _model(lags)
        values = np.r_[_TABLE[:, 0], _MEANS, _SCALE**2, model.emission.ar[0]]
        arguments = jax.device_put((model, jaxhmm.Data.series(y)))
        ours = repeated(jax.jit(jaxhmm.HMM.log_likelihood), *arguments)
        first = seconds(ours, 1)
        assert_allclose(ours(1), peer.loglike(values), 1e-9)
        yield _row(f"likelihood, {lags} lags", ours, repeated(peer.loglike, values), first)
        ours = repeated(jax.jit(jax.value_and_grad(jaxhmm.HMM.log_likelihood)), *arguments)
        theirs = repeated(lambda p=peer, v=values: (p.loglike(v), p.score(v)))
        first = seconds(ours, 1)
        assert_allclose(ours(1)[1].emission.mean, theirs(1)[1][2:4], 1e-6)
        yield _row(f"with its gradient, {lags} lags", ours, theirs, first)

    ours = repeated(lambda: jaxhmm.fit(y, 2, emission_options={"lags": depths[0]}, **_FORM))
    theirs = repeated(MarkovAutoregression(y, 2, depths[0], switching_ar=False).fit)
    first = seconds(ours, 1)
    assert ours(1).log_likelihood > theirs(1).llf - 1e-3
    yield _row(f"default fit, {depths[0]} lags", ours, theirs, first)
