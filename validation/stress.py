"""Fit thousands of small, awkward panels: python validation/stress.py [--panels 5000]

`--model others` adds effects for groups of entities and for their periods, `--model ar1` serially
correlated errors, `--model slopes` one or two random slopes, and `--model persistent` period
effects that are AR(1).

Each must end in one of ecpanel's own errors, or in a fit that meets the Kuhn-Tucker conditions and
has intervals. Every finite, non-zero limit must have the p-value that its level implies, and a NaN
limit must come with the warning about an empty set. The exit status is 1 if any panel fails.
"""

import argparse
import re
import sys
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from level_study import workers
from scipy.signal import lfilter
from tqdm import tqdm

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents

KNOWN_WARNINGS = (
    "is empty",
    "has a gap",
    "also accepts",
    "stopped short",
    "overshoot",
    "no row lies between",
    "rho_ar has run",
    "too few groups",
    "stands in",
    "not identified",
)


def awkward_model(seed):
    """Return the arguments of a model with 2-30 levels a side and variance ratios up to 1e8."""
    rng = np.random.default_rng([2026, seed])
    sides = np.exp(rng.uniform(np.log(2), np.log(31), 2)).astype(int)
    entity, period = (index.ravel() for index in np.indices(sides))
    present = 1.0 if rng.random() < 0.2 else rng.uniform(0.3, 1.0)
    ratios = np.where(rng.random(2) < 0.25, 0.0, 10 ** rng.uniform(-3, rng.choice([1, 8]), 2))
    first, second = (rng.normal(size=side) for side in sides)
    frame = pd.DataFrame({"entity": entity, "time": period})
    weights = np.exp(rng.normal(size=len(frame))) if rng.random() < 0.15 else None
    noise = rng.normal(size=len(frame)) / np.sqrt(1.0 if weights is None else weights)
    frame["y"] = np.sqrt(ratios[0]) * first[entity] + np.sqrt(ratios[1]) * second[period] + noise
    for j in range(rng.integers(4)):
        mix = rng.normal(size=4) * (rng.random(4) < 0.6)
        x = mix[0] * first[entity] + mix[1] * second[period] + mix[2] * period
        frame[f"x{j}"] = x + (0.3 * mix[3] if mix.any() else 1.0) * rng.normal(size=len(frame))
        frame["y"] += frame[f"x{j}"]
    formula = " + ".join(["y ~ 1", *frame.columns[3:]])
    kept = rng.random(len(frame)) < present
    return {
        "formula": formula,
        "data": frame[kept],
        "entity": "entity",
        "time": "time",
        "effects": rng.choice(["twoway", "entity", "time"], p=[0.8, 0.1, 0.1]).item(),
        "weights": None if weights is None else weights[kept],
    }, (
        "reml" if rng.random() < 0.25 else "ml",
        rng.choice(["unadjusted", "robust", "clustered"], p=[0.8, 0.1, 0.1]).item(),
    )


def extend(arguments, model, seed):
    """Give the model what `model` names; in half of the panels, the data too."""
    rng, frame = np.random.default_rng([2027, seed]), arguments["data"].copy()
    size = rng.integers(2) * 10 ** rng.uniform(-1, 2)
    if model == "others":
        frame["group"] = frame.entity % rng.integers(2, 7)
        arguments["other_effects"] = [["group"], ["group:time"], ["group", "group:time"]][seed % 3]
        shocks = rng.normal(size=(7, 1)) + rng.normal(size=(7, 31))
        frame["y"] += size * shocks[frame.group, frame.time]
    elif model == "ar1":
        arguments["errors"] = "ar1"
        shocks = lfilter([1], [1, -rng.choice([-0.9, 0.5, 0.9, 1.0])], rng.normal(size=(31, 31)))
        frame["y"] += size * shocks[frame.entity, frame.time]
    elif model == "persistent":
        arguments |= {"persistent": "time", "effects": "time" if seed % 10 == 0 else "twoway"}
        shocks = lfilter([1], [1, -rng.choice([-0.9, 0.5, 0.9, 1.0])], rng.normal(size=31))
        frame["y"] += size * shocks[frame.time]
    elif model == "slopes":
        factor = "time" if arguments["effects"] == "time" else "entity"
        frame["z0"], frame["z1"] = rng.normal(size=len(frame)), frame.time + frame.entity
        arguments["slopes"] = {factor: frame[[["z0"], ["z1"], ["z0", "z1"]][seed % 3]]}
        frame["y"] += size * rng.normal(size=31)[frame[factor]] * frame[f"z{seed % 2}"]
    return arguments | {"data": frame}


def kuhn_tucker_error(fit):
    """Return the largest standardised score that the bounds do not excuse."""
    theta = fit._estimator.fitted.theta
    score = fit.model.score(theta) / np.sqrt(np.diag(fit.model.information(theta)))
    matrices = fit.model._objective.matrices
    for places in (matrix.places for matrix in matrices):
        # In units of its variances' errors, S must be negative semidefinite, and SΓ zero.
        units = np.diag(fit.model.information(theta))[np.diag(places)] ** -0.25
        pull = fit.model.score(theta)[places] * np.outer(units, units) * (1 + np.eye(len(places)))
        matrix = theta[places] / np.outer(units, units)
        slack = np.abs(pull @ matrix).max() / (1 + np.trace(matrix))
        score[places] = max(np.linalg.eigvalsh(pull)[-1], slack) / 2
    if fit.model.param_names[-1] == "rho_time" and abs(theta[-1]) > 0.9999:  # on its margin
        score[-1] = min(score[-1] * theta[-1], 0.0)
    return np.where(theta == 0, np.maximum(score, 0), np.abs(score)).max()


def examine(seed, model, caught):
    """Return the kinds of outcome of one panel; those that start with FAILED are faults."""
    arguments, (method, cov_type) = awkward_model(seed)
    try:
        fit = ErrorComponents.from_formula(**extend(arguments, model, seed)).fit(method, cov_type)
    except EcpanelError as error:
        return ["refused: " + re.sub(r" \(\d+\)|_entity|_time", "", str(error).split(":")[0])[:60]]
    outcomes = ["fitted"]
    if any("rho_ar has run" in str(warning.message) for warning in caught):
        return outcomes  # the likelihood has no maximum inside the domain
    if not fit.convergence.converged or (method == "ml" and kuhn_tucker_error(fit) > 1e-4):
        return [*outcomes, "FAILED: Kuhn-Tucker conditions"]
    if len(fit.convergence.maxima) > 1:
        outcomes.append("fitted, with several maxima")
    names = list(fit.model.param_names)
    names += [name.replace("cov_", "corr_") for name in names if name.startswith("cov_")]
    limits = fit.conf_int(parameters=[n for n in names if n not in fit._layout.unidentified])
    if any(re.search("too few groups|stopped short", str(warning.message)) for warning in caught):
        return outcomes  # the fit has said that its intervals mean nothing, or are inexact
    if limits.isna().any(axis=None):
        outcomes.append("NaN limit")
    if np.isinf(limits).any(axis=None):
        outcomes.append("fitted, with an unbounded interval")
    for name, pair in limits.iterrows():
        correlation = name.startswith(("rho_", "corr_"))
        for limit in pair[np.isfinite(pair) & (pair != 0) & ~((pair.abs() == 1) & correlation)]:
            if abs(fit.test({name: limit}).pval - 0.05) < 1e-4:
                continue
            # Where the best restricted maximum changes, the statistic jumps across the level.
            nudge = 1e-6 * min(abs(limit), pair["upper"] - pair["lower"])
            nudge = min(nudge, 1e-3 * (1 - abs(limit))) if correlation else nudge
            sides = [fit.test({name: limit + side * nudge}).pval > 0.05 for side in (-1, 1)]
            outcomes.append(
                "FAILED: p-value" if sides[0] == sides[1] else "fitted, limit at a jump"
            )
    return outcomes


def judge(seed, model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcomes = set(examine(seed, model, caught))
        except Exception as error:
            outcomes = {f"FAILED: {type(error).__name__}: {str(error)[:60]}"}
    for warning in caught:
        known = [words for words in KNOWN_WARNINGS if words in str(warning.message)]
        if known and warning.category is EcpanelWarning:
            outcomes.add(f"fitted, warned: ...{known[0]}")
        else:
            outcomes.add(f"FAILED: warning: {str(warning.message)[:60]}")
    if "NaN limit" in outcomes:
        outcomes.remove("NaN limit")
        if "fitted, warned: ...is empty" not in outcomes:
            outcomes.add("FAILED: unexplained NaN")
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=5000)
    parser.add_argument(
        "--model", choices=["plain", "others", "ar1", "slopes", "persistent"], default="plain"
    )
    options = parser.parse_args()
    judge(0, options.model)  # compile
    with workers(None) as pool:
        panels = pool.imap(partial(judge, model=options.model), range(options.panels), 10)
        results = list(tqdm(panels, total=options.panels, disable=None))
    tally, faults = Counter(), {}
    for seed, outcomes in enumerate(results):
        tally.update(outcomes)
        for outcome in outcomes:
            if outcome.startswith("FAILED"):
                faults.setdefault(outcome, []).append(seed)
    for outcome, number in sorted(tally.items()):
        print(f"{number:6d}  {outcome}", *faults.get(outcome, [])[:10])
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
