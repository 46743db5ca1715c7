"""What looks amiss in a model's terms, once the levels of their categories are known."""

from __future__ import annotations

import re
from collections.abc import Iterator

from formulaic.transforms.contrasts import DiffContrasts, HelmertContrasts, PolyContrasts

from ecpanel.data.formulas.design import Design
from ecpanel.data.formulas.expressions import Expression
from ecpanel.data.remarks import Remark
from ecpanel.data.tables.columns import UNGROUPED_SHIFT, USE_LAGS, category_doubts
from ecpanel.data.tables.labels import check_labels
from ecpanel.data.time.ordering import alphabetical_caveat

_SHIFTED_COLUMN = re.compile(r"(lag|lead)\((\w+|`[^`]*`)(,[^()]*)?\)")
_USE_ORDER = (PolyContrasts, DiffContrasts, HelmertContrasts)


def term_notes(design: Design, count: int) -> list[str]:
    """Word the warnings, about terms in `count` rows, that concern only the model's author."""
    notes = [message for text, message in design.doubts if text not in design.levels]
    for text, factor in design.factors.items():
        unmarked = text in design.levels and text not in design.codings
        if unmarked and (factor.code is None or _SHIFTED_COLUMN.fullmatch(text)):
            notes += category_doubts(design.levels[text], text, count, factor.code is not None)
    return notes + check_labels(design.levels.values())


def boolean_notes(design: Design) -> Iterator[str]:
    """Point out the random terms in which lme4 would have a column for False and one for True."""
    terms = [{factor.text for factor in term.factors} for term in design.terms]
    spanned = [*terms, set()] if design.has_own_constant else terms
    for term, parts in zip(design.terms, terms, strict=True):
        for text in sorted(parts & design.booleans - design.levels.keys()):
            rest = parts - {text}
            if not any(rest <= other <= rest | design.levels.keys() for other in spanned):
                yield (
                    f"In the random term {term.text}, {text} is a number, 0 or 1, so the rows "
                    "where it is False get no column. In lme4 they get one: for that, write "
                    f"C({text}). For the number, write I(1 * {text})."
                )


def term_remarks(design: Design, dependent: Expression) -> list[Remark]:
    """Point out shifts that ignore the keys, and contrasts along an alphabetical order."""
    remarks = [
        Remark(f"{each.text!r} shifts values from one entity into the next.", USE_LAGS)
        for each in (dependent, *design.factors.values())
        if each.code and UNGROUPED_SHIFT.match(each.text)
    ]
    for text, coding in design.codings.items():
        contrasts = getattr(coding, "contrasts", None)
        ordered = isinstance(contrasts, _USE_ORDER) or any(contrasts is c for c in _USE_ORDER)
        if ordered and coding.levels is None:
            caveat = alphabetical_caveat(design.levels[text], f"The levels of {text!r}")
            advice = "Its contrasts depend on the order: give that with levels=[...] in C()."
            remarks += [Remark(caveat, advice)] if caveat else []
    return remarks
