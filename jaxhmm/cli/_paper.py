"""The results that Bartolucci published for the S&P 500, and tables that compare ours with them."""

from collections.abc import Sequence

import numpy as np

from jaxhmm.fitting import Selection
from jaxhmm.results import Fit

STATES, ORDERS = range(1, 5), range(3)

# Table 1, by order and then by number of states.
LOG_LIKELIHOOD = (
    (-2026.60, -1898.73, -1887.46, -1885.57),
    (-2026.60, -1819.45, -1778.00, -1764.06),
    (-2026.60, -1807.69, -1768.97, -1746.45),
)
N_PARAMETERS = ((1, 3, 5, 7), (1, 5, 11, 19), (1, 9, 29, 67))
BIC = (
    (4060.12, 3818.19, 3809.50, 3819.54),
    (4060.12, 3673.48, 3632.05, 3659.49),
    (4060.12, 3677.61, 3738.46, 3956.18),
)
CHOICE = (3, 1)
"""The states and order that BIC picks."""

# Table 2.
SCALE = (0.865, 1.609, 3.770)
TRANSITION = ((0.988, 0.010, 0.002), (0.013, 0.981, 0.006), (0.000, 0.025, 0.975))

_SAME_LOG_LIKELIHOOD = 0.02
"""Log-likelihoods this close differ only by rounding and by when EM was stopped."""


def grid_table(selection: Selection) -> str:
    """Return Table 1 beside our fits, with where the maxima differ and which model BIC picks."""
    rows = [["h", "k", "log-lik.", "paper", "#par", "paper", "BIC", "paper", ""]]
    gains = {}
    for (k, h), fit in selection.fits.items():
        if k not in STATES or h not in ORDERS:
            continue
        published = LOG_LIKELIHOOD[h][k - 1]
        gain = fit.log_likelihood - published
        remarks = [f"{gain:+.2f}"] * (abs(gain) > _SAME_LOG_LIKELIHOOD) + ["best"] * (
            fit is selection.best
        )
        gains[f"h={h}, k={k}"] = gain
        ours = f"{fit.log_likelihood:.2f}", str(fit.n_parameters), f"{fit.bic:.2f}"
        theirs = f"{published:.2f}", str(N_PARAMETERS[h][k - 1]), f"{BIC[h][k - 1]:.2f}"
        cells = [cell for pair in zip(ours, theirs, strict=True) for cell in pair]
        rows.append([str(h), str(k), *cells, " ".join(remarks)])
    lines = ["Table 1. Volatility models of order h with k states", _aligned(rows), ""]
    for verb, sign in (("beat", 1), ("fall short of", -1)):
        if found := [
            f"{at} by {sign * x:.2f}" for at, x in gains.items() if sign * x > _SAME_LOG_LIKELIHOOD
        ]:
            lines.append(f"We {verb} the published maximum at {'; '.join(found)}.")
    best = selection.best.model
    agrees = "as in" if (best.states, best.order) == CHOICE else "unlike"
    name = selection.criterion.upper()
    lines.append(f"{name} picks h={best.order}, k={best.states}, {agrees} the paper.")
    return "\n".join(lines)


def estimates_table(fit: Fit) -> str:
    """Return Table 2 beside our estimates, for the volatility fit with three states at order 1."""
    model = fit.model
    scale, table = model.emission.scale, model.chain.transition  # type: ignore[attr-defined]
    published = np.array(TRANSITION)
    scales = [["state", "sigma", "paper"]]
    scales += [[str(i), f"{scale[i]:.3f}", f"{SCALE[i]:.3f}"] for i in range(3)]
    moves = [["from", *(head for i in range(3) for head in (f"to {i}", "paper"))]]
    for state in range(3):
        both = np.column_stack([table[state], published[state]]).ravel()
        moves.append([str(state), *(f"{p:.3f}" for p in both)])
    gap = max(abs(scale - np.array(SCALE)).max(), abs(table - published).max())
    title = "Table 2. Estimates for h=1, k=3 (states count from 0 here, from 1 in the paper)"
    closing = f"The largest difference from the paper is {gap:.4f}."
    return f"{title}\n{_aligned(scales)}\n\n{_aligned(moves)}\n\n{closing}"


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    return "\n".join([lines[0], "-" * max(map(len, lines)), *lines[1:]])
