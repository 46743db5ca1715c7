"""Errors and warnings that every layer shares."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep
_LONGEST_LIST = 12


class EcpanelError(ValueError):
    """The input cannot be used; the message gives the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     model.fit("relm")
    ... except ecpanel.EcpanelError as error:
    ...     print(str(error).partition(" The")[0])
    Unknown method 'relm'. Did you mean 'reml'?
    """


class EcpanelWarning(UserWarning):
    """The result stands, but something about it needs the user's attention.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=ecpanel.EcpanelWarning):
    ...     lagged = ErrorComponents.from_formula(
    ...         "goutput ~ lag(seed)", rice, entity="id", time="season"
    ...     )
    >>> lagged.nobs
    855
    """


def warn(message: str) -> None:
    """Issue an `EcpanelWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EcpanelWarning, stacklevel=level)


def listing(items: Iterable[object]) -> str:
    """Quote the first few items, separated by commas."""
    quoted = [repr(item) for item in items]
    rest = len(quoted) - _LONGEST_LIST
    return ", ".join(quoted[:_LONGEST_LIST]) + (f" and {rest} more" if rest > 0 else "")


def unknown(kind: str, name: object, choices: Iterable[object]) -> EcpanelError:
    """Make the error for a name that is not among `choices`, with the nearest one."""
    valid = list(choices)
    folded = {str(choice).casefold(): choice for choice in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return EcpanelError(f"Unknown {kind} {name!r}.{hint} The choices are {listing(valid)}.")


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    """Raise unless `value` is one of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise unknown(option, value, choices)


def check_flag(option: str, value: object) -> None:
    """Raise unless the value is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise EcpanelError(f"{option} must be True or False, not {value!r}.")
