"""Fuzz the hypothesis language: each string is read, or refused with an EcpanelError.

Run `python validation/fuzz_hypotheses.py`. The exit status is 1 if anything else happens.
"""

from __future__ import annotations

import argparse
import pickle
import random
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from tqdm import tqdm

from ecpanel import ErrorComponents
from ecpanel.datasets import load_rice_farms
from ecpanel.lrc.hypotheses.expressions import FUNCTIONS
from ecpanel.lrc.hypotheses.parsing import parse_equations
from ecpanel.messages import EcpanelError, EcpanelWarning

FORMULA = "log(goutput) ~ log(seed) + log(totlabor) * log(size) + I(log(seed) ** 2) + C(varieties)"
NUMBERS = ["0", "1", "2", "3", "0.5", "0.1", ".02", "1e-3", "1e-300", "1e300"]
OPERATORS = [" + ", " - ", "*", " / ", "**", "^"]
NOISE = [*"()[]`'\"=,;<>!+-*/^.:_\\#%e01 \t\n\0é²≥\u0301", "log(", "nan", "inf", "lambda"]
REPEATED = ["(", "-", "exp(", "9**", "9", " ", "`", "{}+", "{}*", "{}/(1+", "{}**", "{}=", "{}=0,"]


def expression(rng: random.Random, names: Sequence[str], depth: int) -> str:
    """Draw a grammatical expression."""
    if depth == 0 or rng.random() < 0.25:
        name = rng.choice(names)
        return rng.choice([name, name, f"`{name}`", rng.choice(NUMBERS)])
    inner = expression(rng, names, depth - 1)
    if rng.random() < 0.35:
        return f"{rng.choice(['', '-', *FUNCTIONS])}({inner})"
    return inner + rng.choice(OPERATORS) + expression(rng, names, depth - 1)


def hypothesis(rng: random.Random, names: Sequence[str]) -> str:
    """Draw a grammatical hypothesis, a mistyped one, noise, or a very long or deep string."""
    kind = rng.random()
    if kind < 0.02:
        piece = rng.choice(REPEATED).format(rng.choice(names))
        count = int(10 ** rng.uniform(0, 5))
        closing = ")" * count * (piece.count("(") - piece.count(")"))
        return f"{piece * count}{rng.choice(names)}{closing} = 1"
    if kind < 0.15:
        return "".join(rng.choices([*NOISE, *names], k=rng.randrange(30)))
    text = ", ".join(
        f"{expression(rng, names, rng.randrange(4))} = {rng.choice([*NUMBERS, *names])}"
        for _ in range(rng.choice([1, 1, 2, 3]))
    )
    for _ in range(rng.choice([0, 0, 1, 3])):
        place = rng.randrange(len(text) + 1)
        text = text[:place] + rng.choice(["", *NOISE]) + text[place + rng.randrange(2) :]
    return text


def read(text: str, names: Sequence[str], theta: np.ndarray) -> None:
    """Parse, then use everything that an expression offers."""
    for side, value in parse_equations(text, names):
        assert pickle.loads(pickle.dumps(side)) == side
        assert side.gradient(theta).shape == theta.shape
        low, high = side.range(theta - 1, theta + 1)
        found = side.value(theta)
        assert (
            not np.isfinite(found) or low <= found <= high or np.isclose(found, [low, high]).any()
        )
        side.level_set(value, theta)


def survey(title: str, action: Callable[[str], None], texts: list[str]) -> tuple[list[str], int]:
    """Report how each string ends; give those accepted and the number of failures."""
    outcomes: Counter[str] = Counter(accepted=0, refused=0, failed=0)
    accepted, slowest = [], (0.0, "")
    for text in tqdm(texts, desc=title, leave=False, disable=None):
        start = time.perf_counter()
        try:
            action(text)
        except EcpanelError:
            outcomes["refused"] += 1
        except Exception as error:
            outcomes["failed"] += 1
            tqdm.write(f"FAILED {text[:200]!r}: {error!r}")
        else:
            outcomes["accepted"] += 1
            accepted.append(text)
        slowest = max(slowest, (time.perf_counter() - start, text))
    print(f"{title}: {len(texts):,} strings;", ", ".join(f"{n:,} {k}" for k, n in outcomes.items()))
    print(f"  slowest {slowest[0]:.3f} s, {len(slowest[1]):,} characters: {slowest[1][:60]!r}")
    return accepted, outcomes["failed"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strings", type=int, default=50_000, help="strings to parse")
    parser.add_argument("--tests", type=int, default=2_000, help="parsed strings to test on a fit")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    fit = ErrorComponents.from_formula(FORMULA, load_rice_farms(), entity="id", time="season").fit()
    names = [*fit.params.index, *fit.variance_components.index]
    theta = np.concatenate([fit.params, fit.variance_components])
    rng = random.Random(options.seed)
    texts = [hypothesis(rng, names) for _ in range(options.strings)]

    def test(text: str) -> None:
        assert 0 <= fit.test(text).pval <= 1

    # A warning from numpy that reaches the user counts as a failure; our own are expected.
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", EcpanelWarning)
    parsed, unread = survey("parser", lambda text: read(text, names, theta), texts)
    _, untested = survey("fit.test", test, parsed[: options.tests])
    return int(unread + untested > 0)


if __name__ == "__main__":
    sys.exit(main())
