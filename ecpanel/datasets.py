"""Example data that ship with the package."""

from __future__ import annotations

from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import pandas as pd

__all__ = ["load_rice_farms"]


def _folder() -> Traversable:
    """Find the data: a wheel carries them inside the package, a checkout beside it."""
    package: Any = resources.files("ecpanel")  # a path, on disk or in a zip
    if isinstance(package, Path):
        package = package.resolve()
    installed = package / "_datasets"
    return installed if installed.is_dir() else package.parent / "datasets"


def load_rice_farms() -> pd.DataFrame:
    """Load the panel of 171 Indonesian rice farms over 6 growing seasons.

    Returns
    -------
    DataFrame
        A new flat frame of 1,026 rows. `id` is the farm and `season` (1 to 6) the period.
        The paper explains gross output `goutput` (kg) by `seed` (kg), `totlabor` (hours)
        and `size` (hectares); `datasets/README.md` in the source describes every column.

    Notes
    -----
    The data are those of Feng and Horrace (2012), Journal of Applied Econometrics 27(2), as
    distributed with the R package plm, and keep its licence (GPL >= 2). They have no time
    column: `season` is the row's position within its farm.

    Examples
    --------
    >>> load_rice_farms().shape
    (1026, 21)
    """
    with (_folder() / "rice_farms.csv").open("rb") as file:
        return pd.read_csv(file)
