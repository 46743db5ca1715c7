"""The user's own names for rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ecpanel.lrc.hypotheses.expressions import Call, Parameter
from ecpanel.lrc.hypotheses.parsing import parse_expression
from ecpanel.messages import EcpanelError, listing, warn
from ecpanel.postfit.note import Note
from ecpanel.report.page import Names
from ecpanel.report.spelling import (
    TREATMENT,
    VERSUS,
    Dummy,
    enclosed,
    factors,
    meaning,
    replacer,
    rewritten,
    shift,
    speller,
    stated_base,
)

TIMES = " × "  # between the labels of an interaction
_BASE = re.compile(rf"{re.escape(VERSUS)}((?:[^][()]|[(\[][^][()]*[])])*)(?=\])")
_SIGNS = {"lag": "-", "lead": "+"}


def is_combination(label: str, names: Sequence[str]) -> bool:
    """Tell whether a label's key combines parameters, and cannot be the name of an absent term."""
    with suppress(EcpanelError):
        found = parse_expression(label, names)
        used = sum(found.contains(Parameter(place)) for place in range(len(names)))
        return used > 1 and not isinstance(found, Call)
    return False


def _with_base(key: str) -> str:
    """Write C(f, Treatment('b'))[T.c] as the table does if the fits' bases differ."""
    dummy = Dummy.of(key)
    base = dummy and stated_base(dummy)
    return f"{key[:-1]}{VERSUS}{base}]" if base else key


class Labels:
    """The argument `labels=`. It notes which keys have been used."""

    def __init__(self, given: Any, respell: Callable[[str], str] = str) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(
            isinstance(text, str) and text.strip() for pair in given.items() for text in pair
        ):
            raise EcpanelError(
                f"labels must be a dict from a row's name to text, such as {{'ed': 'Schooling'}}, "
                f"not {given!r}."
            )
        self._given = given = {respell(key): label for key, label in given.items()}
        self._used = set[str]()
        self._keys = {meaning(_with_base(key)): key for key in given}
        self._keys = {meaning(key): key for key in given} | self._keys

    def __call__(self, name: str, default: str | None = None) -> str:
        """Return a row's label, or one made from those of its parts, or else the default."""
        if not self._given:
            return default or name
        return self.whole(name) or rewritten(default or name, self._piece)

    def whole(self, name: str) -> str | None:
        """Return the label that was given for this very name, in any spelling."""
        key = name if name in self._given else self._keys.get(meaning(name))
        if key is not None:
            self._used |= {meaning(key)}
            return str(self._given[key])
        if bases := _BASE.findall(name):  # one label must not join rows of different bases
            label = self.whole(_BASE.sub("", name))
            return label and label + VERSUS + ", ".join(bases)
        return None

    def _piece(self, text: str) -> str | None:
        if label := self.whole(text):
            return label
        if len(parts := factors(text)) > 1:
            labels = [rewritten(part, self._piece) for part in parts]
            return text if labels == parts else TIMES.join(labels)
        dummy = Dummy.of(text)
        if dummy and not dummy.is_variance:
            return self._dummy(dummy) or text
        if (shifted := shift(text)) and shifted[0] in _SIGNS and (label := self._part(shifted[1])):
            return f"{label} (t{_SIGNS[shifted[0]]}{shifted[2]})"
        function, argument = enclosed(text, "(") or ("", "")
        if function == "I" and (label := self._part(argument)):
            base, _, power = argument.rpartition(" ** ")
            is_square = power == "2" and self.whole(base)
            return f"{self.whole(base)} squared" if is_square else f"({label})"
        return None

    def _part(self, text: str) -> str | None:
        label = rewritten(text, self._piece)
        return None if label == text else label

    def _dummy(self, dummy: Dummy) -> str | None:
        """Write "Region: south" for a difference from the base, and else "Region (south)"."""
        label = self.whole(dummy.factor) or self._part(dummy.variable)
        if dummy.level.startswith(TREATMENT):
            return label and f"{label}: {dummy.level.removeprefix(TREATMENT)}"
        return label and f"{label} ({dummy.level})"

    def further(self, names: Sequence[str]) -> list[str]:
        """Return the keys that ask a fit with these parameters for a further row."""
        spelt = speller(names)
        return [key for key in self._given if is_combination(spelt(key), names)]

    def added_to(self, names: Names, new: Mapping[str, str]) -> Names:
        """Add the rows' `new` names. A slope's variance stays a symbol when its term is renamed."""
        slopes = {new[name] for name in names.own & set(new) if "[" in name}
        given = set(self._given.values())
        return names.joined([Names.of(slopes - given, given)])

    def warn_of_unused(self) -> None:
        """Say which keys named nothing."""
        if unused := [key for key in self._given if meaning(key) not in self._used]:
            warn(
                f"labels= names {listing(unused)}, which the table does not have. Write names as "
                "the table prints them without labels=; put an expression in parameters= too."
            )


def check_distinct(new: Mapping[str, str]) -> None:
    """Raise if two rows of one fit would have the same label."""
    for label, count in Counter(new.values()).items():
        if count > 1:
            raise EcpanelError(
                f"{listing([name for name in new if new[name] == label])} would share the row "
                f"{label!r}, and one fit has them all. Give them different labels."
            )


def reworded(notes: Iterable[Note], new: Mapping[str, str], own: Iterable[str]) -> tuple[Note, ...]:
    """Use the rows' labels in the remarks, where a name is quoted or is the package's `own`."""
    changes = {repr(name): repr(label) for name, label in new.items()}
    changes |= {name: new[name] for name in own if name in new}
    replace = replacer({old: text for old, text in changes.items() if old != text})
    return tuple(note._replace(remark=replace(note.remark)) for note in notes)
