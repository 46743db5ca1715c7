"""Which variances of several fits belong in one row: those of the same grouping of the rows."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ecpanel.data.layout import FACTORS, unit
from ecpanel.data.terms import ERRORS


class Grouping(NamedTuple):
    """What one fit's factor groups the rows by."""

    column: str | None  # None if it has no name
    levels: int
    rows: int
    checksum: int | None  # of the groups, whatever their labels; None without the rows

    @classmethod
    def of(cls, column: Any, codes: Any, levels: int, rows: int) -> Grouping:
        """Describe one from its rows' codes."""
        checksum = None if codes is None else zlib.crc32(pd.factorize(codes)[0].tobytes())
        is_named = column not in (None, "None", "", *FACTORS)
        return cls(str(column) if is_named else None, levels, rows, checksum)

    def matches(self, other: Grouping) -> bool:
        """Go by the rows where both fits have as many, and else by the columns' names."""
        if self.rows != other.rows or self.checksum is None or other.checksum is None:
            return self.column == other.column
        # The same rows in another order have another checksum.
        alike = self.column == other.column and self.levels == other.levels
        return (alike and self.column is not None) or self.checksum == other.checksum


def count_label(factor: str) -> str:
    """Name the row that counts a factor's levels."""
    return unit(factor, True).capitalize() if factor in FACTORS else f"Levels of {factor}"


def common_names(fits: Sequence[Mapping[str, Grouping]]) -> list[dict[str, str]]:
    """Return for each fit the new names of its factors, where the fits disagree on the old ones."""
    classes: list[list[tuple[int, str]]] = []
    for place, factors in enumerate(fits):
        for factor, grouping in factors.items():
            for members in classes:
                first, its = members[0]
                free = all(other != place for other, _ in members)
                # A column of unknown name is taken for another only in the same role.
                known = grouping.column or factor == its or grouping.rows == fits[first][its].rows
                same_kind = (its == ERRORS) == (factor == ERRORS)
                if free and known and same_kind and grouping.matches(fits[first][its]):
                    members.append((place, factor))
                    break
            else:
                classes.append([(place, factor)])
    roles = [{factor for _, factor in members} for members in classes]
    found, taken = [dict[str, str]() for _ in fits], set[str]()
    for members, own in zip(classes, roles, strict=True):
        if len(own) == 1 and sum(bool(own & others) for others in roles) == 1:
            continue
        columns = (fits[place][factor].column for place, factor in members)
        name = next(filter(None, columns), members[0][1])
        if name in taken or name in FACTORS:
            name += f" of fit {members[0][0] + 1}"
        taken |= {name} - ({name} if ERRORS in own else set())
        for place, factor in members:
            found[place][factor] = name
    return found


def renamed(names: Iterable[str], factors: Mapping[str, str]) -> dict[str, str]:
    """Return the new names of a fit's own parameters, given those of its factors."""
    found = {}
    for name in names:
        for factor, new in factors.items():
            if factor == ERRORS and name.startswith("sigma2_resid["):
                found[name] = name.replace("[", f"[{new} ", 1)
            elif factor != ERRORS and (
                own := re.match(rf"(sigma2|cov|corr)_{re.escape(factor)}(?=\[|$)", name)
            ):
                found[name] = f"{own[1]}_{new}{name[own.end() :]}"
    return found
