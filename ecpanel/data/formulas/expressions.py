"""One factor of a formula, such as `log(x)`: its code, and the names that the code uses.

formulaic looks every name up in one namespace, so a column called `exp`, `C` or `I` would hide
the function. It also keeps one state for calls that are spelt alike, and gives it to only one of
them. So each occurrence of a name gets an alias of its own.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass

STRING_OR_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


@dataclass(frozen=True)
class Use:
    """One occurrence of a name in an expression."""

    alias: str
    spelling: str  # as written, with any backticks
    name: str
    is_function: bool = False  # or a module of them, so never a column


@dataclass(frozen=True)
class Expression:
    """A factor as the user wrote it, and as code in aliases (None for a bare column)."""

    text: str
    uses: tuple[Use, ...]
    code: str | None = None

    @property
    def names(self) -> list[str]:
        """The names that may be columns."""
        return list(dict.fromkeys(use.name for use in self.uses if not use.is_function))

    @property
    def tree(self) -> ast.expr:
        """The parsed code."""
        return ast.parse(self.code or self.uses[0].alias, mode="eval").body

    @property
    def unbound(self) -> list[str]:
        """The variables of a lambda or a comprehension that this was cut out of."""
        tree = self.tree
        known = _local_names(tree) | {use.alias for use in self.uses}
        return [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n.id not in known]

    def part(self, node: ast.AST) -> Expression:
        """Make an expression of one node of the tree."""
        code = text = ast.unparse(node)
        uses = tuple(use for use in self.uses if use.alias in code)
        for use in uses:
            text = text.replace(use.alias, use.spelling)
        return Expression(text, uses, code)

    def given(self, part: Expression) -> Expression:
        """Look a part up under its text, instead of computing it."""
        assert self.code and part.code  # a bare column has no parts
        alias = part.uses[0].alias  # free, now that the part's own names are gone
        code = self.code.replace(part.code, alias)
        others = (use for use in self.uses if use not in part.uses)
        return Expression(self.text, (*others, Use(alias, part.text, part.text)), code)


def bare_column(name: str, text: str | None = None) -> Expression:
    """Make the factor that is simply a column."""
    return Expression(name if text is None else text, (Use("_name0_", name, name),))


def python_expression(text: str) -> Expression:
    """Analyse a factor that is Python code, with backticks around unusual names."""
    quoted: dict[str, str] = {}

    def unquote(found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        placeholder = f"_quoted{len(quoted)}"
        quoted[placeholder] = found[2]
        return f" {placeholder} "

    tree = ast.parse(STRING_OR_BACKTICKS.sub(unquote, text).strip(), mode="eval")
    aliaser = _Aliaser(tree, quoted)
    code = ast.unparse(aliaser.visit(tree))
    return Expression(text, tuple(aliaser.uses), code)


def _local_names(tree: ast.AST) -> set[str]:
    return {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
        node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }


class _Aliaser(ast.NodeTransformer):
    def __init__(self, tree: ast.AST, quoted: Mapping[str, str]) -> None:
        self.quoted = quoted
        self.uses: list[Use] = []
        self.local = _local_names(tree)

    def alias(self, spelling: str, name: str, is_function: bool = False) -> ast.Name:
        self.uses.append(Use(f"_name{len(self.uses)}_", spelling, name, is_function))
        return ast.Name(self.uses[-1].alias)

    def visit_Name(self, node: ast.Name, is_function: bool = False) -> ast.Name:
        if node.id in self.quoted:
            return self.alias(f"`{self.quoted[node.id]}`", self.quoted[node.id], is_function)
        return node if node.id in self.local else self.alias(node.id, node.id, is_function)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return ast.Attribute(self.visit_Name(node.value, is_function=True), node.attr)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                return self.alias(ast.unparse(node), str(name))
            case ast.Call(ast.Name() as function, arguments, keywords):
                called = self.visit_Name(function, is_function=True)
                return ast.Call(called, [*map(self.visit, arguments)], [*map(self.visit, keywords)])
        return self.generic_visit(node)
