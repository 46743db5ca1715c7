"""What rows are called: the spellings that mean one regressor, and the user's own labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ecpanel.lrc.hypotheses.expressions import Call, Parameter
from ecpanel.lrc.hypotheses.parsing import parse_expression
from ecpanel.messages import EcpanelError, listing, warn
from ecpanel.report.page import Note
from ecpanel.report.subject import IN_THE_LONG_RUN

_NUMPY = re.compile(r"(?<![\w.])(?:np|numpy)\.(?=\w+\()")
_SPACED = re.compile(r" *(\*\*|[-+*/,:()]) *")


def plain(name: str) -> str:
    """Write np.log(x) as log(x)."""
    return _NUMPY.sub("", name)


def meaning(name: str) -> str:
    """Return what all the spellings of a name have in common."""
    return _SPACED.sub(r"\1", plain(name))


def replace_words(text: str, new: Mapping[str, str]) -> str:
    """Replace the names that stand whole in some text."""
    words = "|".join(map(re.escape, sorted(new, key=len, reverse=True)))
    return re.sub(rf"(?<![\w.])(?:{words})(?![\w\[])", lambda x: new[x[0]], text) if new else text


def as_spelt(label: str, names: Sequence[str]) -> str:
    """Write a name or an expression in one fit's own spelling."""
    if label in names:
        return label
    same = (name for name in names if meaning(name) == meaning(label))
    return next(same, None) or replace_words(plain(label), {plain(name): name for name in names})


def is_combination(label: str, names: Sequence[str]) -> bool:
    """Tell whether a label's key combines parameters, and cannot be the name of an absent term."""
    with suppress(EcpanelError):
        found = parse_expression(label, names)
        used = sum(found.contains(Parameter(place)) for place in range(len(names)))
        return used > 1 and not isinstance(found, Call)
    return False


class Labels:
    """The argument `labels=`. It notes which keys have been used."""

    def __init__(self, given: Any) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(
            isinstance(text, str) and text.strip() for pair in given.items() for text in pair
        ):
            raise EcpanelError(
                f"labels must be a dict from a row's name to text, such as {{'ed': 'Schooling'}}, "
                f"not {given!r}."
            )
        self._given, self._used = dict(given), set[str]()
        self._keys = {meaning(key): key for key in given}

    def __call__(self, name: str, default: str | None = None) -> str:
        """Return a name's label, or else the default, which is the name."""
        key = name if name in self._given else self._keys.get(meaning(name))
        if key is None and name.endswith(IN_THE_LONG_RUN):
            return self(plain(name).removesuffix(IN_THE_LONG_RUN)) + IN_THE_LONG_RUN
        if key is None:
            return default or name
        self._used.add(meaning(key))
        return str(self._given[key])

    @property
    def texts(self) -> list[str]:
        """The labels themselves."""
        return list(self._given.values())

    def further(self, names: Sequence[str]) -> list[str]:
        """Return the keys that ask a fit with these parameters for a further row."""
        return [key for key in self._given if is_combination(as_spelt(key, names), names)]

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
    return tuple(note._replace(remark=replace_words(note.remark, changes)) for note in notes)
