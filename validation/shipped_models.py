"""The models that the other shipped_*.py scripts fit to each real panel.

They use every core, or as many as the environment variable JOBS says.
"""

import os
import tempfile
import warnings
from itertools import product
from pathlib import Path

from level_study import workers
from shipped_panels import CASES, load_all

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents

COV_TYPES = ("unadjusted", "robust", "clustered")
# french has 819 months, and period effects beside AR(1) errors then take hours. A panel that is
# asked for by name is taken whole.
MOST_PERIODS = 120
MODELS = [
    {"effects": effects, "errors": errors}
    for effects, errors in product(("entity", "twoway"), ("independent", "ar1"))
]
MODELS += [
    {"effects": "entity", "errors": "ar1+noise"},
    {"effects": "none", "errors": "ar1"},
    {"effects": "entity", "errors": "independent", "variance_by": "time"},
]


def describe(arguments):
    words = [arguments[key] for key in ("effects", "errors", "variance_by") if key in arguments]
    return " ".join(words + ["slope"] * ("slopes" in arguments))


def _quietly(task):
    check, name, arguments = task
    with warnings.catch_warnings(action="ignore", category=EcpanelWarning):
        try:
            ErrorComponents.from_formula(**arguments)
        except EcpanelError as refusal:  # as for noise beside three periods
            print(f"{name}, {describe(arguments)}, is refused: {refusal}", flush=True)
            return None
        return name, arguments, check(arguments)


def run(check, names, slopes=False, models=MODELS):
    """Yield each panel's name, each model's arguments and what `check` makes of them.

    With `slopes` there is one model, in which each entity has its own slope of the first regressor.
    """
    with tempfile.TemporaryDirectory() as folder:
        frames = load_all(Path(folder))
    tasks = []
    for case in (case for case in CASES if case.name in (names or [case.name])):
        data = frames[case.name]
        if case.time and not names:
            data = data[data[case.time].rank(method="dense", ascending=False) <= MOST_PERIODS]
        given = {"formula": case.formula, "data": data, "entity": case.entity}
        if slopes:
            given["slopes"] = {"entity": [case.formula.split("~")[1].split("+")[0].strip()]}
        for model in models if case.time and not slopes else models[:1]:  # the others need periods
            tasks.append((check, case.name, given | {"time": case.time} | model))
    with workers(int(os.environ.get("JOBS", 0)) or None) as pool:
        yield from filter(None, pool.imap(_quietly, tasks))
