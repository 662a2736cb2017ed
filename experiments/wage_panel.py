"""Is a first-order chain enough for the wages of 545 young men from 1980 to 1987?

The data are those of F. Vella and M. Verbeek (1998), "Whose Wages Do Unions Raise? A Dynamic
Model of Unionism and Wage Rate Determination for Young Men", Journal of Applied Econometrics 13,
163-183, as distributed in the linearmodels package.

python -m experiments.wage_panel [configs/wage_panel.toml]
"""

import sys
import tomllib
from pathlib import Path

import pandas as pd
from linearmodels.datasets import wage_panel

import jaxhmm


def main(path: str = "configs/wage_panel.toml") -> None:
    config = tomllib.loads(Path(path).read_text())
    experiment, file = config["experiment"], Path(path).parent / config["file"]
    frame = wage_panel.load()
    file.parent.mkdir(parents=True, exist_ok=True)
    frame.to_csv(file, index=False)

    terms = experiment["chain_covariates"]
    columns = {key: config[key] for key in ("response", "unit", "time")}
    data = jaxhmm.Data.from_frame(
        frame, **columns, covariates=config["emission_covariates"] + terms
    )
    options = {key: config[key] for key in ("emission", "emission_covariates", "starts", "seed")}

    grid = jaxhmm.select(data, config["states"], config["order"], **options)
    states = grid.best.model.states
    fits = {f"{k} states, order {h}": fit for (k, h), fit in grid.fits.items()}
    fits[f"{states} states, order 2, MTD"] = mixture = jaxhmm.fit(
        data, states, 2, transition="mtd", **options
    )
    fits[f"{states} states, order 1, covariates"] = explained = jaxhmm.fit(
        data, states, 1, initial_covariates=terms, transition_covariates=terms, **options
    )
    names = ["log_likelihood", "n_parameters", "bic", "bic_units", "status"]
    table = pd.DataFrame([{name: getattr(fit, name) for name in names} for fit in fits.values()])
    print(table.set_axis(list(fits)).round(1).to_string())
    print("\nMTD weights of lags 1 and 2:", mixture.model.chain.lag_weights.round(3))
    print("\n" + explained.summary())

    test = jaxhmm.likelihood_ratio_test(
        grid.fits[states, 1],
        grid.fits[states, 2],
        experiment["replicates"],
        starts=experiment["replicate_starts"],
        seed=config["seed"],
    )
    print(f"\nOrder 1 against order 2, with {states} states: {test}")


if __name__ == "__main__":
    main(*sys.argv[1:])
