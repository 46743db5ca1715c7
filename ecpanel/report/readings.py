"""Notes on the facts of a table that are easily misread."""

from __future__ import annotations

from collections.abc import Iterable

from ecpanel.data import Layout
from ecpanel.postfit.note import Note

PRECISIONS, SAMPLING = "precisions", "sampling"  # in the fact "Weighted"
_WEIGHTS = Note(
    "The weights are precisions, not sampling weights: a row's error variance is taken as "
    "inversely proportional to its weight.",
    "For a survey's, use sampling_weights=.",
    tag="precision weights",
)
_SAMPLED = Note(
    "The sampling weights make the estimates those of the population that was sampled.",
    tag="sampling weights",
)
_NEGATIVE = Note(
    "R-squared counts the regressors alone. It is negative where, without the effects, they "
    "predict worse than a constant.",
    tag="R2 leaves out the effects",
)


def kind_of_weights(layout: Layout) -> str:
    """Return the fact "Weighted"."""
    return ", ".join([SAMPLING] * layout.sampled + [PRECISIONS] * layout.weighted) or "no"


def fact_notes(facts: Iterable[tuple[str, str]]) -> list[Note]:
    """Explain the weights and any negative R², given the facts as they are shown."""
    facts = list(facts)
    is_negative = any(name.startswith("R-squared") and x.startswith("-") for name, x in facts)
    kinds = [kinds for name, kinds in facts if name == "Weighted"]
    sampled = [_SAMPLED] * any(SAMPLING in kind for kind in kinds)
    return [_WEIGHTS] * (PRECISIONS in kinds) + sampled + [_NEGATIVE] * is_negative
