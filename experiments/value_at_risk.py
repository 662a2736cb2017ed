"""A rolling backtest of one-day value at risk on the S&P 500, which uses no later data.

python -m experiments.value_at_risk [configs/value_at_risk.toml]
"""

import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy
from scipy.stats import chi2

import jaxhmm


def backtest(
    returns: pd.Series, first_day: int, refit_every: int, levels: Sequence[float], **options: Any
) -> pd.DataFrame:
    """Each day's value at risk, with a column for each level. `options` go to `jaxhmm.fit`."""
    blocks = []
    for day in range(first_day, len(returns), refit_every):
        fit = jaxhmm.fit(returns.iloc[:day], **options)
        forecasts = fit.one_step_forecasts(returns.iloc[: day + refit_every])
        blocks.append(np.column_stack([forecasts.value_at_risk(p)[day:] for p in levels]))
    return pd.DataFrame(np.vstack(blocks), returns.index[first_day:], levels)


def deviance(counts: np.ndarray, expected: np.ndarray) -> float:
    return 2 * (xlogy(counts, counts) - xlogy(counts, expected)).sum()


def kupiec(breaches: np.ndarray, level: float) -> float:
    """The likelihood ratio for breaches coming at the rate `level`."""
    counts = np.bincount(breaches, minlength=2)
    return deviance(counts, len(breaches) * np.array([1 - level, level]))


def christoffersen(breaches: np.ndarray) -> float:
    """The likelihood ratio for a breach being independent of one the day before."""
    pairs = np.bincount(2 * breaches[:-1] + breaches[1:], minlength=4).reshape(2, 2)
    return deviance(pairs, np.outer(pairs.sum(1), pairs.sum(0)) / pairs.sum())


def assess(returns: pd.Series, risk: pd.Series, level: float) -> dict[str, float]:
    margin = (returns[risk.index] + risk).to_numpy()
    breaches = margin < 0
    rate, independence = kupiec(breaches, level), christoffersen(breaches)
    return {
        "breaches": breaches.sum(),
        "expected": level * len(breaches),
        "kupiec_p": chi2.sf(rate, 1),
        "independence_p": chi2.sf(independence, 1),
        "joint_p": chi2.sf(rate + independence, 2),
        "mean_risk": risk.mean(),
        "quantile_loss": np.mean((level - breaches) * margin),
    }


def main(path: str = "configs/value_at_risk.toml") -> None:
    config = tomllib.loads(Path(path).read_text())
    experiment, returns = config["experiment"], jaxhmm.data.sp500_returns()
    out = Path(path).parent / experiment.pop("out")
    options = {key: config[key] for key in ("states", "order", "emission", "starts", "seed")}
    models = {"hmm": options, "constant": {"states": 1, "order": 0, "emission": "volatility"}}
    risks = pd.concat(
        {name: backtest(returns, **experiment, **model) for name, model in models.items()}, axis=1
    )
    out.mkdir(parents=True, exist_ok=True)
    risks.to_csv(out / "value_at_risk.csv")

    rows = [
        {"model": name, "level": level} | assess(returns, risks[name, level], level)
        for name, level in risks
    ]
    print(f"{len(risks)} days from {risks.index[0]:%Y-%m-%d} to {risks.index[-1]:%Y-%m-%d}")
    print(pd.DataFrame(rows).round(4).to_string(index=False))


if __name__ == "__main__":
    main(*sys.argv[1:])
