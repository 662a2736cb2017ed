"""A user's family in a module whose annotations are text."""

from __future__ import annotations

from typing import Annotated, ClassVar

import jax

from jaxhmm import Declared, Emission, Location, Positive, Scale


class PostponedT(Emission):
    one_response: ClassVar[bool] = True
    mean: Location
    scale: Scale
    df: Annotated[Positive, Declared(limit=1e6)]

    def describe(self):
        return super().describe()._replace(responses=1, regular=True)

    def log_density(self, y, covariates):
        return jax.scipy.stats.t.logpdf(y[0], self.df, self.mean, self.scale)
