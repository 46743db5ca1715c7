"""Notes on the facts of a table that are easily misread."""

from __future__ import annotations

from collections.abc import Iterable

from ecpanel.postfit.note import Note

PRECISIONS = "precisions"  # the value of the fact "Weighted"
_WEIGHTS = Note(
    "The weights are precisions, not sampling weights: a row's error variance is taken as "
    "inversely proportional to its weight.",
    tag="precision weights",
)
_NEGATIVE = Note(
    "R-squared counts the regressors alone. It is negative where, without the effects, they "
    "predict worse than a constant.",
    tag="R2 leaves out the effects",
)


def fact_notes(facts: Iterable[tuple[str, str]]) -> list[Note]:
    """Explain the weights and any negative R², given the facts as they are shown."""
    facts = list(facts)
    is_negative = any(name.startswith("R-squared") and x.startswith("-") for name, x in facts)
    return [_WEIGHTS] * (("Weighted", PRECISIONS) in facts) + [_NEGATIVE] * is_negative
