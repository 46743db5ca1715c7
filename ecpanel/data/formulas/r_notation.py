"""R's notation where it fails here, or means something else, with the spelling for R's meaning."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from types import UnionType

import numpy as np

from ecpanel.data.formulas.expressions import STRING_OR_BACKTICKS, python_expression
from ecpanel.data.formulas.stata import stata_error
from ecpanel.messages import EcpanelError

# In each equivalent, {x} stands for the call's first argument.
_SPLINE = "cr({x}, df=4, constraints='center'), a natural cubic spline, with your own df"
_FUNCTIONS = {
    "as.factor": "C({x})",
    "as.character": "C({x})",
    "ordered": "C({x}, contr.poly)",
    "as.ordered": "C({x}, contr.poly)",
    "relevel": "C({x}, contr.treatment('b')), for the base level 'b'",
    "interaction": "a:b, for the cells of a and b",
    "dummy": "I({x} == 'b'), for the level 'b'",
    "cut": "C(np.digitize({x}, [1, 2], right=True)), for the breaks 1 and 2",
    "ns": _SPLINE,
    "rcs": _SPLINE,
    "s": _SPLINE,
    "offset": "it on the left side, as in y - ({x}) ~ x",
    "as.numeric": "I({x}.astype(float))",
    "as.integer": "I({x}.astype(int))",
    "is.na": "I({x}.isna())",
    "ifelse": "np.where, with the same arguments",
    "pmin": "np.minimum, with the same arguments",
    "pmax": "np.maximum, with the same arguments",
    "ceiling": "np.ceil({x})",
    "mean": "{x}.mean(), inside I(...)",
    "median": "{x}.median(), inside I(...)",
    "sd": "{x}.std(), inside I(...)",
    "ave": "entity_mean({x}) or time_mean({x})",
    "Between": "entity_mean({x})",
    "Within": "I({x} - entity_mean({x}))",
    "c": "a list, as in [1, 2]",
    "cbind": "a model for each dependent variable, or a term for each regressor",
}
_SYMBOLS = {"TRUE": "True", "FALSE": "False", "%%": "%", "%/%": "//", "%in%": "x.isin([1, 2])"}
_SYMBOLS |= {"&&": "&", "||": "|", "!": "~"}
_CALL = re.compile(r"(?<![\w.])((?:\w+::)?[\w.]+)\((?=((?:[^(),]|\([^()]*\))*))")
_SYMBOL = re.compile(r"\b(?:TRUE|FALSE)\b|%/?%|&&|!(?!=)")
_INSIDE_CALL = re.compile(r"\w\([^()]*(%in%|\|\|)")


def notation_error(text: str, function: str | None = None) -> EcpanelError | None:
    """Make the error for Stata's or R's notation in text that has failed, if it has any.

    With `function`, the failure is that no function has this name. A dot or :: shows R's too.
    """
    if error := stata_error(text):
        return error
    for call in _CALL.finditer(text):
        name = call[1].rpartition("::")[2]
        if name in _FUNCTIONS and (name == function or not call[1].isidentifier()):
            equivalent = _FUNCTIONS[name].format(x=call[2].strip() or "x")
            return EcpanelError(f"{call[1]}() is R's function. Write {equivalent}.")
    if function is not None:
        has_it = callable(getattr(np, function, None))
        return (
            EcpanelError(f"Unknown function {function!r}. Write np.{function}.") if has_it else None
        )
    code = STRING_OR_BACKTICKS.sub("_", text)
    if found := _SYMBOL.search(code) or _INSIDE_CALL.search(code):
        symbol = found[found.lastindex or 0]
        return EcpanelError(f"{symbol} is R's notation. Inside a call, write {_SYMBOLS[symbol]}.")
    return None


def operator_doubts(code: str) -> Iterator[str]:
    """Point out the operators in Python code, as it was typed, that R reads in another way."""
    nodes = list(ast.walk(python_expression(code).tree))
    if any(_is_operator(node, ast.BitXor) and not _joins_comparisons(node) for node in nodes):
        carets = re.compile(rf"{STRING_OR_BACKTICKS.pattern}|\^")
        power = carets.sub(lambda found: "**" if found[0] == "^" else found[0], code)
        yield (
            f"In {code}, ^ is Python's exclusive or, and not a power. For R's meaning, write "
            f"{power}. For the exclusive or, write np.bitwise_xor."
        )
    compared = (n for c in nodes if isinstance(c, ast.Compare) for n in (c.left, *c.comparators))
    if any(_is_operator(node, ast.BitAnd | ast.BitOr) for node in compared):
        yield (
            f"In {code}, & and | come before a comparison, and not after it as in R. For R's "
            "meaning, put each comparison in parentheses, as in a & (b > 2). For bits, write "
            "np.bitwise_and or np.bitwise_or."
        )


def _is_operator(node: ast.AST, kind: type | UnionType) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, kind)


def _joins_comparisons(node: ast.AST) -> bool:
    return any(isinstance(child, ast.Compare) for child in ast.iter_child_nodes(node))
