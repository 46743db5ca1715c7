"""Labels as integer codes, and the matching of new labels to known ones."""

from __future__ import annotations

import datetime
import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from ecpanel.messages import EcpanelError, warn

_SLOTS_PER_ROW = 4  # a table this much longer than the data is still cheaper than hashing
# Controls, odd spaces, soft hyphens, zero-width and directional marks, and variation selectors
_UNSEEN = re.compile(
    r"[^\S ]|[\0-\x1f\x7f-\x9f\xad\u034f\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f"
    r"\ufe00-\ufe0f\ufeff]"
)
_BLANK = re.compile(rf"(?: |{_UNSEEN.pattern})*+")
_MOST_PAIRS = 5  # of labels that a warning lists
_TIME_UNITS = ("s", "ms", "us", "ns")


@dataclass(frozen=True)
class Coded:
    """Row i has the label `labels[codes[i]]`; the code -1 marks a missing label."""

    codes: np.ndarray
    labels: pd.Index
    order: pd.Index | None = None
    """All the levels of an ordered categorical, used or not."""

    def missing(self) -> np.ndarray | None:
        """Mark the rows without a label, or return None if there is none."""
        return self.codes < 0 if self.codes.min(initial=0) < 0 else None

    def select(self, keep: np.ndarray | None) -> Coded:
        """Keep some rows, and only the labels that they use."""
        if keep is None:
            return self
        return replace(_renumber(self.codes[keep], self.labels, sort=False), order=self.order)


def factorize(column: pd.Series, *, keep_category_order: bool = False) -> Coded:
    """Code a column by its sorted labels. Nulls, blank text and Stata's codes are missing."""
    if getattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered", False):  # a dictionary
        column = column.array.__arrow_array__().to_pandas().rename(column.name)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        sort = not (keep_category_order or dtype.ordered)
        coded = _renumber(column.array.codes, dtype.categories.rename(column.name), sort=sort)
        return Coded(coded.codes, coded.labels, dtype.categories if dtype.ordered else None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iu":
        return _factorize_integers(column.to_numpy(), column.name)
    if dtype == np.float16:  # pandas has no index of this type
        column = column.astype(np.float32)
    try:
        codes, labels = column.factorize()
    except (TypeError, NotImplementedError) as error:
        stata = np.array([isinstance(value, StataMissingValue) for value in column])
        if stata.any():
            return factorize(column.mask(stata))
        raise EcpanelError(
            f"{column.name!r} holds lists or other containers. Put one value in each row."
        ) from error
    if isinstance(labels.dtype, pd.ArrowDtype):  # so that labels match whatever their storage
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    return _renumber(codes, labels.to_flat_index().rename(column.name), sort=True)


def factorize_level(index: pd.Index, level: int) -> Coded:
    """Code one level of an index, reusing the codes that a MultiIndex already has."""
    if not isinstance(index, pd.MultiIndex):
        return factorize(pd.Series(index))
    labels = index.levels[level]
    if isinstance(labels, pd.CategoricalIndex):
        return factorize(pd.Series(index.get_level_values(level)))
    return _renumber(index.codes[level], labels, sort=True)


def combine(parts: Sequence[Coded]) -> Coded:
    """Code a key of several columns, none with a missing label, in lexicographic order."""
    if len(parts) == 1:
        return parts[0]
    joint = parts[0]
    for part in parts[1:]:
        joint = _factorize_integers(joint.codes.astype(np.int64) * len(part.labels) + part.codes)
    example = np.empty(len(joint.labels), dtype=np.intp)
    example[joint.codes] = np.arange(len(joint.codes))
    labels = pd.MultiIndex(
        levels=[part.labels for part in parts],
        codes=[part.codes[example] for part in parts],
        names=[part.labels.name for part in parts],
    )
    return Coded(joint.codes, labels)


def _factorize_integers(values: np.ndarray, name: Hashable = None) -> Coded:
    values = values.astype(np.uint64 if values.dtype == np.uint64 else np.int64, copy=False)
    low, high = (values.min(), values.max()) if len(values) else (0, -1)
    span = int(high) - int(low) + 1
    if not 0 < span <= min(_SLOTS_PER_ROW * len(values), 2**31 - 1):
        codes, labels = pd.factorize(values, sort=True)
        return Coded(codes.astype(np.int32), pd.Index(labels, name=name))
    offsets = values - low
    used = np.zeros(span, dtype=bool)
    used[offsets] = True
    labels = pd.Index(np.flatnonzero(used).astype(values.dtype) + low, name=name)
    if len(labels) == span:
        return Coded(offsets.astype(np.int32), labels)
    return Coded((np.cumsum(used, dtype=np.int32) - 1)[offsets], labels)


def _renumber(codes: np.ndarray, labels: pd.Index, *, sort: bool) -> Coded:
    """Discard unused and blank labels, and number the others from 0."""
    codes = codes.astype(np.intp, copy=False)
    used = np.zeros(len(labels) + 1, dtype=bool)  # the spare last slot takes the code -1
    used[codes] = True
    used = used[:-1]
    if labels.dtype.kind in "OU" and labels.inferred_type.startswith(("string", "bytes", "mixed")):
        texts = (as_text(label) if isinstance(label, bytes) else label for label in labels.tolist())
        blank = [isinstance(text, str) and _BLANK.fullmatch(text) is not None for text in texts]
        used &= ~np.array(blank, dtype=bool)
    elif labels.dtype.kind == "f":
        used &= ~np.isnan(labels.to_numpy(float, na_value=np.nan))
    order = np.flatnonzero(used)
    if sort and not labels.is_monotonic_increasing:
        order = order[_sorted_order(labels[order])]
    lookup = np.full(len(labels) + 1, -1, dtype=np.int32)
    lookup[order] = np.arange(len(order), dtype=np.int32)
    return Coded(lookup[codes], labels[order])


def as_text(label: object) -> str:
    """Write a label as a file would have it."""
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _sorted_order(labels: pd.Index) -> np.ndarray:
    try:
        return labels.argsort()
    except TypeError:  # any order will do that does not depend on the order of the rows
        return np.argsort([repr(label) for label in labels])


def check_one_spelling(labels: pd.Index, name: Hashable) -> None:
    """Raise if one label seems to be stored in two types, as 1 and "1" are."""
    if labels.dtype != object or len(kinds := _kinds(labels)) < 2:
        return
    if kinds != {"text", "numbers"}:
        raise EcpanelError(
            f"{name!r} mixes {' and '.join(sorted(kinds))}. Convert its labels to one type."
        )
    texts = [label for label in labels if isinstance(label, str)]
    others = {label for label in labels if not isinstance(label, str)}
    written = set(map(str, others))
    for text, number in zip(texts, pd.to_numeric(texts, errors="coerce"), strict=True):
        if number in others or text in written:
            raise EcpanelError(
                f"{name!r} holds {text.strip()} both as a number and as the text {text!r}. "
                "Convert its labels to one type, for example with .astype(str)."
            )


def doubts(labels: pd.Index) -> list[str]:
    """Describe signs that one unit has several labels, or that several units share one."""
    if labels.dtype.kind == "f":
        values = np.asarray(labels)
        if np.abs(values).max(initial=0) >= 2.0 ** (np.finfo(values.dtype).nmant + 1):
            return [
                f"The labels in {labels.name!r} are floats too large to hold every integer, so "
                "distinct labels may have merged. Read the column as text or as Int64."
            ]
    elif labels.dtype.kind in "OU":
        return _twin_notes(_twins(labels.tolist()), labels.name)
    return []


def _as_seen(label: str, unseen: str = " ") -> str:
    """Reduce a label to what a reader sees of it, with this text for each unseen character."""
    if not (label.isascii() and label.isprintable()):
        label = unicodedata.normalize("NFKC", _UNSEEN.sub(unseen, label))
    return " ".join(label.split()).casefold()


def _twins(labels: Iterable[object]) -> dict[str, str]:
    """Give for each label that reads like another that other, the plainer of the two."""
    texts = [label for label in labels if isinstance(label, str)]
    first: dict[str, str] = {}
    twins = {}
    for label in sorted(texts, key=lambda text: (not text.isprintable(), len(text))):
        twin = first.setdefault(_as_seen(label), label)
        if twin == label and not label.isprintable():  # it may stand for a space, or for nothing
            twin = first.get(_as_seen(label, ""), label)
        if twin != label:
            twins[label] = twin
    return twins


def _twin_notes(twins: dict[str, str], name: Hashable) -> list[str]:
    if not twins:
        return []
    label, twin = next(iter(twins.items()))
    pair = f"{twin!r} and {label!r}"
    if unicodedata.normalize("NFC", label) == unicodedata.normalize("NFC", twin):
        pair = f"{twin!a} and {label!a}"
    remedy = f".replace({twins!a})"
    if len(twins) > _MOST_PAIRS:
        odd = "".join(sorted(set(_UNSEEN.findall("".join([*twins, *twins.values()])))))
        spaced = all(_as_seen(first) == _as_seen(second) for first, second in twins.items())
        remedy = f".str.replace({f'[{odd}]'!a}, {' ' * spaced!r}, regex=True)" * bool(odd)
        remedy += ".str.normalize('NFKC').str.split().str.join(' ').str.casefold()"
    return [
        f"Some labels in {name!r} differ only by spaces, unseen characters, letter case or Unicode "
        f"form, such as {pair}. They count as different; if they are the same, use {remedy}."
    ]


def check_labels(columns: Iterable[pd.Index]) -> list[str]:
    """Check the spelling of each column's distinct labels, and gather the doubts about them."""
    notes = []
    for labels in columns:
        check_one_spelling(labels, labels.name)
        notes += doubts(labels)
    return notes


def match(new: Coded, known: pd.Index, name: Hashable) -> np.ndarray:
    """Give each row's position among the `known` labels, or -1 if it is unseen or missing."""
    found, expected = _kinds(new.labels), _kinds(known)
    if not found <= expected:
        raise EcpanelError(
            f"{name!r} holds {' and '.join(sorted(found))} in the new rows, but held "
            f"{' and '.join(sorted(expected))} in the fit, such as {known[:1].tolist()[0]!r}. "
            "Convert the new labels to that type."
        )
    labels = new.labels
    if len(labels) and (labels.dtype != known.dtype or not labels.isin(known).all()):
        labels, known = _common_precision(labels, known, expected)
    repeated = known.duplicated(keep=False)
    if repeated.any() and labels.isin(known[repeated]).any():
        raise EcpanelError(
            f"{name!r} is stored too coarsely in the new rows ({new.labels.dtype}) to tell the "
            "fit's labels apart. Read it again, in the type that it had in the fit."
        )
    distinct = np.append(np.flatnonzero(~repeated), -1)
    positions = np.append(distinct[known[~repeated].get_indexer(labels)], -1).astype(np.int32)
    if found == {"text"} and (unseen := set(labels[positions[:-1] < 0])):
        twins = _twins([*known, *sorted(unseen)]).items()
        pairs = (pair if pair[0] in unseen else pair[::-1] for pair in twins)
        for note in _twin_notes({a: b for a, b in pairs if a in unseen and b not in unseen}, name):
            warn(note)
    return positions[new.codes]


def _common_precision(new: pd.Index, known: pd.Index, kinds: set[str]) -> list[pd.Index]:
    """Round two sets of labels to the precision of the one that was stored more coarsely."""
    both = [new, known]
    if len(kinds) == 1 and min(kinds).startswith("dates"):
        dates = [pd.DatetimeIndex(pd.to_datetime(labels, utc=True)) for labels in both]
        if "date" in (new.inferred_type, known.inferred_type):
            return [labels.normalize() for labels in dates]
        unit = min((labels.unit for labels in dates), key=_TIME_UNITS.index)
        return [labels.as_unit(unit) for labels in dates]
    if kinds != {"numbers"} or not any(labels.dtype.kind in "fb" for labels in both):
        return both
    values = [labels.to_numpy(float) for labels in both]
    # Fractions that all fit in single precision were stored in it, whatever their dtype is now.
    single = any(labels.dtype in ("float32", "Float32") for labels in both) or any(
        (each % 1).any() and (each.astype(np.float32) == each).all() for each in values
    )
    return [pd.Index(each.astype(np.float32 if single else float)) for each in values]


def _kinds(labels: pd.Index) -> set[str]:
    return {_kind(label) for label in (labels if labels.dtype == object else labels[:1])}


def _kind(label: object) -> str:
    if isinstance(label, str):
        return "text"
    if isinstance(label, numbers.Number | np.bool_):
        return "numbers"
    if isinstance(label, datetime.date):
        return f"dates {'with' if getattr(label, 'tzinfo', None) else 'without'} a time zone"
    if isinstance(label, pd.Period):
        return f"periods of frequency {label.freqstr}"
    return f"{type(label).__name__} objects"
