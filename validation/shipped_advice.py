"""Follow every remedy that diagnostics() and the notes print, on the same panels, to its end.

    python validation/shipped_advice.py [--within | --slopes] [--models N] [PANEL ...]

The calls are taken from the printed text and run. A new model or fit is read for advice in turn,
from each model of shipped_models.py, or its first N. Prints the slopes of every fit that is
reached, for a reader to judge. Needs Rscript with plm. Exits with 1 on any of these faults:

- A call fails, or gives an empty interval for a coefficient.
- A remedy leads back to a fit on the way to it, or to a weaker covariance, or the way has no end.
- A new formula has a period mean with under three periods to it.
- With independent errors, the remedy for correlated effects does not give the slopes of
  linearmodels' PanelOLS in one step. `--within` checks only that, whether or not the test rejects:
  for entity, period and both effects, on each whole panel and on a random nine tenths of its rows.
"""

import argparse
import ast
import re
import sys
import warnings
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from linearmodels import PanelOLS
from shipped_models import COV_TYPES, MODELS, describe, run

from ecpanel import EcpanelError, ErrorComponents

LONGEST = 12  # remedies in a row
CALL = re.compile(r"ErrorComponents\.from_formula\(|model\.fit\(|fit\.conf_int\(|(?<!\.)summary\(")
DRAWS = {"draws": 39, "seed": 0}  # enough to show that a bootstrap runs
WITHIN = [{"effects": effects, "errors": "independent"} for effects in ("entity", "time", "twoway")]
AGREEMENT = 1e-5  # with the within estimates, in their standard errors


class State(NamedTuple):
    """A fit, as the arguments of the model and of `fit` that differ from the first one's."""

    model: frozenset = frozenset()
    fit: frozenset = frozenset()

    def __str__(self):
        options = sorted(self.model | self.fit)
        return ", ".join(f"{option}={value!r}" for option, value in options) or "the first fit"


def calls_in(text):
    """Yield the longest Python expression that starts at each call."""
    for found in CALL.finditer(text):
        for end in (i + 1 for i in range(len(text) - 1, found.start(), -1) if text[i] == ")"):
            try:
                tree = ast.parse(text[found.start() : end], mode="eval").body
            except SyntaxError:
                continue
            if isinstance(tree, ast.Call):
                yield text[found.start() : end]
                break


class Recorder:
    """Stands for `ErrorComponents` and for `model` in a printed call, and notes what it asks."""

    def __init__(self, state):
        self.state, self.report = state, None

    def from_formula(self, formula, *_, **options):
        options |= {} if formula is ... else {"formula": formula}
        self.state = self.state._replace(
            model=frozenset((dict(self.state.model) | options).items())
        )
        return self

    def fit(self, method="ml", **options):
        options |= {} if method == "ml" else {"method": method}
        self.state = self.state._replace(fit=frozenset(options.items()))
        return self

    def summary(self, **options):
        options |= DRAWS if options.get("calibration") == "bootstrap" else {}
        self.report = ("summary", frozenset(options.items()))

    def conf_int(self, **options):
        self.report = ("conf_int", frozenset(options.items()))


class Walk:
    """All the ways from one model."""

    def __init__(self, arguments):
        self.arguments, self.fits, self.faults, self.reports = arguments, {}, [], set()
        self.calls = self.longest = 0

    def fit(self, state):
        """Return the fit, and the advice that it prints."""
        if state not in self.fits:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                model = ErrorComponents.from_formula(**self.arguments | dict(state.model))
                fit = model.fit(**dict(state.fit))
            table = fit.diagnostics()
            notes = fit.summary(parameters=fit.params.index[-1]).as_text().partition("\n* ")[2]
            texts = [*table.remedy[table.pval < 0.05], *(str(w.message) for w in caught)]
            texts += [" ".join(note.split()) for note in notes.split("\n* ")]
            self.fits[state] = fit, list(dict.fromkeys(c for text in texts for c in calls_in(text)))
        return self.fits[state]

    def follow(self, path):
        state, self.longest = path[-1], max(self.longest, len(path) - 1)
        for call in self.fit(state)[1]:
            self.calls += 1
            asked = Recorder(state)
            eval(
                call,
                dict.fromkeys(["ErrorComponents", "model", "fit"], asked)
                | {"summary": asked.summary},
            )
            try:
                if asked.report:
                    self.report(asked.state, *asked.report)
                elif fault := self.misstep(path, asked.state):
                    self.faults.append(f"{fault}: {call}, from {state}")
                elif asked.state not in self.fits:
                    self.compare(asked.state)
                    self.follow([*path, asked.state])
            except EcpanelError as error:
                self.faults.append(f"{call} fails, from {state}: {error}")

    def misstep(self, path, state):
        before, after = (dict(own.fit).get("cov_type", "unadjusted") for own in (path[-1], state))
        if state in path:
            return "A circle"
        if COV_TYPES.index(after) < COV_TYPES.index(before):
            return "A weaker covariance"
        return "No end" if len(path) > LONGEST else None

    def report(self, state, kind, options):
        """Run a call that ends the way. A bootstrap of every row is slow, so one stands for all."""
        if (state, kind, options) not in self.reports:
            self.reports.add((state, kind, options))
            fit = self.fit(state)[0]
            rows = {"parameters": fit.params.index[0]} if "draws" in dict(options) else {}
            shown = str(getattr(fit, kind)(**dict(options), **rows))
            if kind == "summary" and re.search(r"\bnan\b", shown, re.IGNORECASE):
                self.faults.append(f"{kind}({dict(options)}) shows NaN, at {state}")

    def compare(self, state):
        data, time = self.arguments["data"], self.arguments["time"]
        means = self.fit(state)[0].params.index.str.startswith("time_mean").sum()
        if means and data[time].nunique() < 3 * (means + 1):
            self.faults.append(f"{means} period means on {data[time].nunique()} periods at {state}")


def within_estimates(arguments, rows):
    """Fit PanelOLS to these rows, without the regressors that its effects absorb."""
    data, effects = arguments["data"].loc[rows], arguments["effects"]
    entity = data[arguments["entity"]]
    time = data[arguments["time"]] if arguments["time"] else data.groupby(entity).cumcount()
    index = pd.MultiIndex.from_arrays([entity, time.rank(method="dense").astype(int)])
    y, x = (
        pd.DataFrame(m).set_axis(index) for m in formulaic.model_matrix(arguments["formula"], data)
    )
    options = {"entity_effects": effects != "time", "time_effects": effects != "entity"}
    with warnings.catch_warnings(action="ignore"):
        return PanelOLS(y, x, drop_absorbed=True, **options).fit()


def gap_from_within(arguments):
    """Follow the remedy for correlated effects once. Return the largest gap, in standard errors."""
    first = ErrorComponents.from_formula(**arguments).fit()
    table, asked = first.diagnostics(), Recorder(State())
    if np.isnan(table.stat["correlated effects"]):  # no regressor has a within estimate to reach
        return None
    eval(next(calls_in(table.remedy["correlated effects"])), {"ErrorComponents": asked})
    mended = ErrorComponents.from_formula(**arguments | dict(asked.state.model)).fit()
    within = within_estimates(arguments, first.resids.index)
    slopes = within.params.index.drop("Intercept")
    return ((mended.params[slopes] - within.params[slopes]) / within.std_errors[slopes]).abs().max()


def check_within(arguments):
    """Return the gap on the whole panel, and on nine tenths of it."""
    thinned = arguments["data"].sample(frac=0.9, random_state=0)
    return [gap_from_within(arguments | {"data": data}) for data in (arguments["data"], thinned)]


def check(arguments):
    """Return the faults, the counts, and a line of slopes for each model that was reached."""
    walk = Walk(arguments)
    walk.follow([State()])
    plain = arguments["errors"] == "independent" and not {"slopes", "variance_by"} & {*arguments}
    if plain and not (gap := gap_from_within(arguments) or 0) < AGREEMENT:
        walk.faults.append(f"The means end {gap:.2g} standard errors from the within estimates")
    lines = []
    for state, (fit, _) in walk.fits.items():
        if not state.fit:
            own = ~fit.params.index.str.contains(r"_mean\(|^C\(|^Intercept")
            pairs = zip(fit.params.index[own], fit.params[own], fit.std_errors[own], strict=True)
            slopes = ", ".join(f"{name} {value:.3g} ({error:.2g})" for name, value, error in pairs)
            lines.append(f"{state}\n        {slopes}")
    return walk.faults, (walk.calls, len(walk.fits), walk.longest), lines


def main_within(panels):
    gaps = []
    for name, arguments, pair in run(check_within, panels, models=WITHIN):
        shown = ("nothing to compare" if gap is None else f"{gap:.1e}" for gap in pair)
        print(f"{name}, {arguments['effects']}:", *shown, flush=True)
        gaps += [gap for gap in pair if gap is not None]
    reached = sum(gap < AGREEMENT for gap in gaps)
    print(f"{reached} of {len(gaps)} remedies reach the within estimates in one step.")
    print(f"The largest gap is {max(gaps):.1e} standard errors.")
    return bool(reached < len(gaps))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panels", nargs="*")
    parser.add_argument("--within", action="store_true")
    parser.add_argument("--slopes", action="store_true")
    parser.add_argument("--models", type=int)
    options = parser.parse_args()
    if options.within:
        return main_within(options.panels)
    counts, failures = [], 0
    results = run(check, options.panels, options.slopes, MODELS[: options.models])
    for name, arguments, (faults, count, lines) in results:
        counts.append(count)
        failures += len(faults)
        print(f"{name}, {describe(arguments)}", *lines, sep="\n    ")
        print(*(f"    FAULT: {fault}\n" for fault in faults), sep="", end="", flush=True)
    calls, fits, longest = np.transpose(counts)
    print(f"{failures} faults in {calls.sum()} remedies, which reach {fits.sum()} fits.")
    print(f"The longest way has {longest.max()} remedies.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
