"""Small things that several test files need."""

import numpy as np
import pandas as pd
from oracle import Dense

from ecpanel import ErrorComponents


def _regressors_and_weights(frame):
    weights = frame["w"] if "w" in frame and (frame["w"] != 1).any() else None
    return [name for name in frame if name.startswith("x")], weights


def model_of(frame, effects="twoway", allow_repeats=False):
    """The model of a frame from `random_panel`."""
    regressors, weights = _regressors_and_weights(frame)
    return ErrorComponents.from_formula(
        " + ".join(["y ~ 1", *regressors]), frame, entity="entity", time="time",
        effects=effects, weights=weights, allow_repeats=allow_repeats,
    )  # fmt: skip


def model_and_oracle(frame, effects="twoway", reml=False, allow_repeats=False):
    """That model, and its dense counterpart."""
    model = model_of(frame, effects, allow_repeats)
    regressors, weights = _regressors_and_weights(frame)
    design = np.column_stack([np.ones(len(frame)), frame[regressors]])
    return model, Dense(frame.y, design, frame.entity, frame.time, effects, weights, reml)


def estimates(fit):
    """All parameters, in the order of theta."""
    return pd.concat([fit.params, fit.variance_components])
