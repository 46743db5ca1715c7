"""Values stored from R packages, and the data they belong to; README.md gives the layout."""

import json
from pathlib import Path

import pandas as pd

from ecpanel.datasets import load_rice_farms

FOLDER = Path(__file__).parent


def cases(package):
    """The cases of one JSON file, by name."""
    return json.loads((FOLDER / f"{package}.json").read_text(encoding="utf-8"))["cases"]


def data(name):
    """The flat frame that a case names under "data"."""
    return load_rice_farms() if name == "rice_farms" else pd.read_csv(FOLDER / f"{name}.csv")


def arguments(case):
    """The keyword arguments of `ErrorComponents.from_formula` for a case."""
    options = {key: case[key] for key in ("formula", "entity", "time", "effects", "weights")}
    options["other_effects"] = case.get("other_effects")
    return {**options, "data": data(case["data"])}
