"""How the names of rows are built, and which spellings mean one regressor."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from ecpanel.data.terms import INTERCEPT

_NUMPY = re.compile(r"(?<![\w.])(?:np|numpy)\.(?=\w+\()")
_SPACED = re.compile(r" *([-+*/,:()=<>!&|%^]) *")
_HIDDEN = "\0"  # stands for a character within brackets
_QUOTED = re.compile(r"`([^`]*)`|Q\('([^']*)'\)")
_STANDARD_CODING = re.compile(r"(contr\.)?(treatment|sum|helmert|diff|poly|sas)\b|levels\b", re.I)
_STATED_BASE = re.compile(r"""(?:[Tt]reatment\((?:\w+ *= *)?|base *= *)(['"]?)(.+?)\1[,)]""")
# From the loosest to the tightest. In "x + x:z" and "f: b - a", only spaces tell what binds first.
_OPERATORS = r"(, | at |: | [-+*/=] | \*\* )"
_SEPARATORS = (_OPERATORS, r"( *(?:\*\*|[-+*/,<>=!&|]) *)")
_SHIFTS = ("lag", "lead", "diff")
TREATMENT, SUM, VERSUS = "T.", "S.", " vs. "


def plain(name: str) -> str:
    """Write np.log(x) as log(x)."""
    return _NUMPY.sub("", name)


def _outline(text: str) -> str:
    """Hide what stands within brackets or backticks. A level such as (0, 1] mixes their kinds."""
    depth, shown = 0, []
    for char in re.sub(r"`[^`]*`", lambda quoted: _HIDDEN * len(quoted[0]), text):
        depth -= char in ")]}"
        shown.append(char if depth <= 0 else _HIDDEN)
        depth += char in "([{"
    return "".join(shown)


def split(text: str, separator: str) -> list[str]:
    """Split like `re.split`, but not within brackets."""
    pieces, start = [], 0
    for match in re.finditer(separator, _outline(text)):
        pieces += [text[start : match.start()], *match.groups()]
        start = match.end()
    return [*pieces, text[start:]]


def enclosed(text: str, opening: str) -> tuple[str, str] | None:
    """Cut "log(x)" or "f[T.b]" into what stands before its last brackets, and within them."""
    match = re.search(rf"{re.escape(opening)}{_HIDDEN}*[)\]]$", _outline(text))
    return match and (text[: match.start()], text[match.start() + 1 : -1])


def factors(name: str) -> list[str]:
    """Return the factors of an interaction, or else the name alone."""
    return [name] if len(split(name, _OPERATORS)) > 1 else split(name, ":")


class Dummy(NamedTuple):
    """One column of a category or a spline, such as C(f, Sum)[S.b]."""

    factor: str  # C(f, Sum)
    variable: str  # f
    options: str  # Sum
    level: str  # S.b

    @classmethod
    def of(cls, text: str) -> Dummy | None:
        """Read a factor of a name, if it has this form."""
        factor, level = enclosed(text, "[") or ("", "")
        if not factor or len(split(factor, _OPERATORS + "|:")) > 1:
            return None
        function, arguments = enclosed(factor, "(") or ("", "")
        variable, *options = split(arguments, ", *") if function in ("C", "factor") else [factor]
        return cls(factor, variable, ", ".join(options), level)

    @property
    def is_variance(self) -> bool:
        """Whether the brackets hold one term or two, as in cov_entity[Intercept, x]."""
        return self.factor.startswith(("sigma2_", "cov_", "corr_"))


def shift(text: str) -> tuple[str, str, str] | None:
    """Cut a lag, a lead or a difference into its function, its argument and its steps."""
    function, arguments = enclosed(text, "(") or ("", "")
    argument, *steps = split(arguments, ", *")
    if function not in _SHIFTS or len(steps) > 1:
        return None
    return function, argument, steps[0].rpartition("=")[2].strip() if steps else "1"


def level_meaning(level: str) -> str:
    """Take 1990.0 for 1990, since one missing value turns whole numbers into floats."""
    return re.sub(r"(?<=\d)\.0\b", "", level)


def stated_base(dummy: Dummy) -> str | None:
    """Return the base level, if the name has it, as C(f, Treatment('b'))[T.c] does."""
    stated = _STATED_BASE.search(dummy.options)
    is_literal = stated and (stated[1] or not stated[2].isidentifier())
    return level_meaning(stated[2]) if stated and is_literal else None


def _dummy_meaning(dummy: Dummy) -> str:
    if dummy.is_variance:
        return f"{dummy.factor}[{','.join(sorted(map(meaning, split(dummy.level, ', *'))))}]"
    # The column of a level has one meaning in every standard coding, apart from its base.
    is_level = not dummy.level.startswith(("H.", "D.", ".", "^"))
    options = "" if is_level and _STANDARD_CODING.match(dummy.options) else dummy.options
    options = re.sub(r"contr\.(\w)", lambda x: x[1].upper(), options).replace("()", "")
    coded = ",".join(filter(None, [meaning(dummy.variable), _SPACED.sub(r"\1", options)]))
    return f"{coded}[{level_meaning(dummy.level)}]"


@lru_cache(maxsize=10_000)
def meaning(name: str) -> str:
    """Return what all the spellings of a name have in common.

    It leaves out a category's base level, which `codings` adds where fits differ in it.
    """
    name = re.sub(" +: +", ":", plain(name).replace('"', "'").strip())
    if name == "const":  # as statsmodels' add_constant calls it
        return INTERCEPT
    if quoted := _QUOTED.fullmatch(name):
        return meaning(quoted[1] or quoted[2] or "")
    if len(pieces := split(name, _OPERATORS)) > 1:
        pieces[::2] = map(meaning, pieces[::2])
        return _SPACED.sub(r"\1", "".join(pieces))
    if len(pieces := split(name, ":")) > 1:
        return ":".join(sorted(part for piece in pieces for part in split(meaning(piece), ":")))
    if dummy := Dummy.of(name):
        return _dummy_meaning(dummy)
    if shifted := shift(name):
        return f"{shifted[0]}({meaning(shifted[1])},{shifted[2]})"
    if call := enclosed(name, "("):
        function, arguments = call
        product = split(arguments, r" *(?<!\*)\*(?!\*) *")
        if function == "I" and all(len(split(x, "[-+*/%<>=&|^~ ]")) == 1 for x in product):
            return meaning(":".join(product))
        return _SPACED.sub(r"\1", f"{function}({meaning(arguments)})")
    return _SPACED.sub(r"\1", name)


def rewritten(text: str, rewrite: Callable[[str], str | None]) -> str:
    """Rewrite the largest pieces of a name or an expression for which `rewrite` gives something."""
    if not text.strip():
        return text
    if (whole := rewrite(text)) is not None:
        return whole
    for separator in _SEPARATORS:
        if len(pieces := split(text, separator)) > 1:
            pieces[::2] = [rewritten(piece, rewrite) for piece in pieces[::2]]
            return "".join(pieces)
    for opening in "([":
        if inner := enclosed(text, opening):
            return f"{inner[0]}{opening}{rewritten(inner[1], rewrite)}{text[-1]}"
    return text


def speller(names: Iterable[str]) -> Callable[[str], str]:
    """Return the function that writes a name or an expression in one fit's own spelling."""
    exact = {name: name for name in names}
    by_meaning = {meaning(name): name for name in exact}

    def spelt(piece: str) -> str | None:
        name = exact.get(piece) or by_meaning.get(meaning(piece))
        return f"`{name}`" if name and piece.startswith("`") and piece != name else name

    return lambda text: rewritten(text, spelt)


def replacer(new: Mapping[str, str]) -> Callable[[str], str]:
    """Return the function that replaces the names that stand whole in some text."""
    words = "|".join(map(re.escape, sorted(new, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.])(?:{words})(?![\w\[])")
    return lambda text: pattern.sub(lambda word: new[word[0]], text) if new else text
