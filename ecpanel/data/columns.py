"""What one column holds: missing values, numbers, or text that only looks like numbers."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ecpanel.data.labels import factorize
from ecpanel.messages import EcpanelError

_NUMBER_LIKE = re.compile(
    r"[\s(+\-−$€£¥<>='\"]*[.,]?\d[\d\s.,'’_]*([eE][+-]?\d+)?[\s%)$€£¥*\"-]*",
)
_DATE_KINDS = {"date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"}


def rows(count: int) -> str:
    """Write a number of rows in words fit for a message."""
    return f"{count:,} row" + ("" if count == 1 else "s")


def missing_rows(column: pd.Series) -> np.ndarray | None:
    """Mark the rows with a null or blank text, or return None if there is none."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iub":
        return None
    if dtype.kind == "f":  # a nullable column can hold NaN as well as its own null
        plain = isinstance(dtype, np.dtype)
        mask = np.isnan(column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan))
    elif dtype.kind in "iubmM" or infer_dtype(column) == "floating":
        mask = column.isna().to_numpy()
    else:
        mask = factorize(column).codes < 0
    return mask if mask.any() else None


def complete_rows(
    marks: Iterable[tuple[Hashable, np.ndarray | None]],
) -> tuple[np.ndarray | None, dict[Hashable, int]]:
    """Combine the columns' marks into the rows to keep (None for all), with counts by column."""
    masks = [(name, mask) for name, mask in marks if mask is not None]
    if not masks:
        return None, {}
    keep = np.ones(len(masks[0][1]), dtype=bool)
    for _, mask in masks:
        keep &= ~mask
    return keep, {name: int(np.count_nonzero(mask)) for name, mask in masks}


def plain_values(column: pd.Series, keep: np.ndarray | None = None) -> Any:
    """Take the kept rows, as a numpy array if they are numbers, else as a pandas array.

    The result may share memory with the caller's data, and must not be written to.
    """
    dtype = column.dtype
    values = column.to_numpy() if isinstance(dtype, np.dtype) else column.array
    if keep is not None:
        values = values[keep]
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mMc":
        return values
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        return values
    values = np.asarray(values)
    if values.dtype.kind in "iufb":
        return values
    return _unbox(values.astype(object, copy=False))


def _unbox(values: np.ndarray) -> np.ndarray:
    """Turn an array of Python objects into numbers if that is what they all are."""
    kind = infer_dtype(values, skipna=False)
    if kind == "boolean":
        return values.astype(bool)
    if kind == "integer":
        return pd.to_numeric(values) if max(map(abs, values)) < 2**63 else values.astype(float)
    if kind != "string" and all(isinstance(v, numbers.Real | Decimal | np.bool_) for v in values):
        return values.astype(float)
    return values


def is_numeric(values: Any) -> bool:
    """Say whether the result of `plain_values` holds real numbers."""
    return isinstance(values, np.ndarray) and values.dtype.kind in "iufb"


def refuse_numeric_text(values: Any, name: Hashable, repeats: np.ndarray | None = None) -> None:
    """Raise if these are mostly numbers written as text, which would become dummies.

    `repeats` is the number of rows that each value stands for, by default one.
    """
    if values.dtype != object:
        return
    texts = pd.Series(values, dtype=object).astype(str)
    counts = texts.value_counts(sort=False) if repeats is None else pd.Series(repeats, texts)
    looks_numeric = np.array([bool(_NUMBER_LIKE.fullmatch(text)) for text in counts.index])
    if looks_numeric.mean() < 0.5 and counts[looks_numeric].sum() < 0.5 * counts.sum():
        return
    unreadable = counts.index[pd.isna(pd.to_numeric(counts.index, errors="coerce"))]
    example = unreadable[0] if len(unreadable) else counts.index[0]
    raise EcpanelError(
        f"{name!r} looks numeric but holds text, such as {example!r}. Convert it with "
        "pandas.to_numeric, or read the file with thousands=, decimal= or na_values=. "
        f"If the values are categories, write C({_quoted(name)}) or use the category dtype."
    )


def refuse_non_categories(values: Any, name: Hashable, repeats: np.ndarray | None = None) -> None:
    """Raise unless values that are not real numbers can safely be read as categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    if values.dtype.kind == "c":
        raise EcpanelError(f"{name!r} holds complex numbers. Use their real part or modulus.")
    if values.dtype.kind in "mM" or infer_dtype(np.asarray(values)) in _DATE_KINDS:
        raise EcpanelError(
            f"{name!r} holds dates or durations, which have no unit as a regressor. Convert "
            f"them to numbers, such as years, or write C({_quoted(name)}) for dummies."
        )
    refuse_numeric_text(values, name, repeats)


def require_numbers(values: Any, name: Hashable, role: str) -> np.ndarray:
    """Return the values if they are real numbers, else say why they cannot play this role."""
    if is_numeric(values):
        return values
    refuse_numeric_text(values, name)
    raise EcpanelError(
        f"The {role} {name!r} must be numeric, but holds values such as {values[0]!r} "
        f"(dtype {values.dtype}). Convert it to numbers."
    )


def check_finite(values: np.ndarray, name: Hashable) -> None:
    """Raise if a term is infinite or undefined in any row."""
    finite = np.isfinite(values)
    if not finite.all():
        raise EcpanelError(
            f"{name!r} is infinite or undefined in {rows(finite.size - int(finite.sum()))}, "
            "as happens with inf in the data, a division by zero, or the log of zero or of a "
            "negative number. These rows are not dropped as missing: correct or remove them."
        )


def read_weights(column: pd.Series, keep: np.ndarray | None) -> np.ndarray:
    """Copy the kept weights, which must be positive and finite."""
    name = "weights" if column.name is None else column.name
    weights = require_numbers(plain_values(column, keep), name, "weight").astype(np.float64)
    invalid = np.count_nonzero(~((weights > 0) & (weights < np.inf)))
    if invalid:
        raise EcpanelError(
            f"The weight {name!r} is zero, negative or infinite in {rows(int(invalid))}. "
            "Weights must be positive and finite: correct or remove these rows."
        )
    return weights


def _quoted(name: Hashable) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"
