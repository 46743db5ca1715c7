"""Simulated experiments in which subjects respond to items, for studies of many crossed slopes."""

import numpy as np
import pandas as pd

# The coefficients, and the standard deviations of each term's effects and of the errors
COEFFICIENTS = [6.0, 0.1, 0.05, 0.0]
DEVIATIONS = {"subject": [0.25, 0.08, 0.04, 0.0], "item": [0.12, 0.06, 0.0, 0.0]}
ERRORS = 0.3


def experiment(rng, terms=4, subjects=40, items=32):
    """Return one sample, with 6% of its responses missing. Each factor has that many `terms`.

    The regressors are two or three balanced treatments of ±½ and their interactions. The effects
    are independent, and some have no variance, so nearly every fit is singular.
    """
    subject, item = (index.ravel() for index in np.indices((subjects, items)))
    a, b, c = ((subject + item) // 2**place % 2 - 0.5 for place in range(3))
    design = np.column_stack([np.ones(len(a)), a, b, a * b, c, a * c, b * c, a * b * c])[:, :terms]
    y = design @ np.resize(COEFFICIENTS, terms) + ERRORS * rng.normal(size=len(a))
    for name, level in ("subject", subject), ("item", item):
        effects = rng.normal(size=(level.max() + 1, terms)) * np.resize(DEVIATIONS[name], terms)
        y += np.sum(design * effects[level], axis=1)
    columns = {f"x{place}": design[:, place] for place in range(1, terms)}
    frame = pd.DataFrame({"subject": subject, "item": item, "y": y, **columns})
    return frame[rng.random(len(frame)) > 0.06].reset_index(drop=True)


def maximal_formula(frame, bar="|"):
    """Give every regressor a slope on both factors."""
    terms = " + ".join(name for name in frame if name.startswith("x"))
    return f"y ~ {terms} + ({terms} {bar} subject) + ({terms} {bar} item)"
