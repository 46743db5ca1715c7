"""Strings as LaTeX: the package's own names become symbols, and the user's stay as they are.

Symbols are marked in whole strings, before any is escaped. The marks are control characters,
which `Page.map` has taken out of the text.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable

from pylatexenc.latexencode import unicode_to_latex

from ecpanel.covariance.registry import SYMBOLS
from ecpanel.report.page import Names

_SYMBOL = "\x01"  # on either side of one
USERS = "\x02"  # before a name that would otherwise be read as a figure

_SPECIAL = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"${char}$" for char in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
    "\N{NON-BREAKING HYPHEN}": "-",
    USERS: "",
}
_WORDS = {"LRC_alpha": r"LRC$_\alpha$", "R-squared": "$R^2$", "chi2": r"$\chi^2$"}
_PREFIXES = {"sigma2": r"\sigma^2", "cov": r"\sigma", "corr": r"\rho"}
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}
_ONLY_IN_T1 = "«»‹›‚„ÐðÞþĐđŊŋĄąĘęĮįŲų"  # LaTeX's default font encoding lacks them


def _any_of(words: Iterable[str]) -> str:
    """Return the pattern for the longest of some words that stands whole."""
    choices = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    return rf"(?<!\w)(?:{choices})(?!(?<=\w)\w)"


def marker(names: Names) -> Callable[[str], str]:
    """Return the function that marks the symbols in a string, except within the user's names."""
    symbols = (names.own | set(_WORDS)) - names.given
    if not symbols:
        return str
    words = _any_of(symbols.union(filter(re.compile(_any_of(symbols)).search, names.given)))

    def mark(found: re.Match[str]) -> str:
        return f"{_SYMBOL}{found[2]}{_SYMBOL}" if found[2] in symbols else found[0]

    pattern = re.compile(rf"('?)({words})\1")  # a symbol needs no quotes
    return lambda string: pattern.sub(mark, string)


def _character(char: str) -> str:
    """Write a character for pdflatex. One that it lacks stays as it is, for a Unicode engine."""
    if char in _SPECIAL or char.isascii():
        return _SPECIAL.get(char, char)
    if script := _SCRIPTS.get(unicodedata.decomposition(char).partition(" ")[0]):
        return rf"{script}{{{_literal(unicodedata.normalize('NFKC', char))}}}"
    # The commands for Cyrillic need a font encoding that most documents do not load.
    if unicodedata.name(char, "").startswith("CYRILLIC"):
        return char
    command = unicode_to_latex(char, unknown_char_policy="keep", unknown_char_warning=False)
    return rf"{{\fontencoding{{T1}}\selectfont{command}}}" if char in _ONLY_IN_T1 else str(command)


def _literal(text: str) -> str:
    characters = map(_character, unicodedata.normalize("NFC", text))
    return re.sub(r"-(?=-)", "-{}", "".join(characters))


def _symbol(name: str) -> str:
    prefix, _, subscript = name.partition("_")
    if prefix in _PREFIXES:
        factor, *terms = map(_literal, subscript.partition("["))  # the terms keep their size
        is_word = factor.isascii() and factor.isalnum()
        factor = rf"\mathrm{{{factor}}}" if is_word else rf"\mbox{{\tiny {factor}}}"
        return rf"${_PREFIXES[prefix]}_{{{factor}}}$" + "".join(terms)
    return SYMBOLS[name].latex if name in SYMBOLS else _WORDS.get(name) or _literal(name)


def escape(string: str) -> str:
    """Set a marked string, whose parts are text and symbols in turn."""
    parts = enumerate(string.split(_SYMBOL))
    latex = "".join(_symbol(part) if place % 2 else _literal(part) for place, part in parts)
    return re.sub(r"(?<![\w)}$\\])'(?=\S)", "`", latex)
