import numpy as np
import pandas as pd
import pytest
from helpers import read_formula


@pytest.fixture
def frame():
    """Three entities in four periods, sorted."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.repeat([10, 20, 30], 4),
            "year": np.tile([1990, 1991, 1992, 1993], 3),
            "y": rng.uniform(1, 2, 12),
            "x": rng.uniform(1, 2, 12),
            "z": rng.uniform(1, 2, 12),
            "g": list("bac") * 4,
        }
    )


@pytest.fixture
def build():
    def build(formula, data, **options):
        return read_formula(formula, data, **{"entity": "id", "time": "year", **options})

    return build
