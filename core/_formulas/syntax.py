"""A user's formula as a syntax tree, and the entries of an observation that it names."""

import ast
import numbers
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

from scbf.core._errors import ScbfError, quote
from scbf.core._support import checks, limits

Expr: TypeAlias = Any
"""A sympy expression. sympy ships no types."""

Keys = tuple[int | str, ...]
"""The way to one entry of an observation."""


def as_text(value: object, what: str) -> str:
    """A formula given as text or as a number."""
    if isinstance(value, str):
        return " ".join(value.split())
    if isinstance(value, numbers.Real):
        return repr(checks.number(value, what))
    raise ScbfError(f"{what} must be a number or a formula in a string, got {quote(value)}.")


def entries(text: str) -> dict[str, Keys]:
    """The entries of an observation that a formula reads, such as ``obs[0]``, under the names to parse it with."""
    found, pending = {}, list[ast.AST]([syntax_tree(text)])
    while pending:
        if (keys := entry_keys(node := pending.pop())) is not None:
            found[entry_name(keys)] = keys
        elif isinstance(node, ast.Subscript):
            raise ScbfError(
                f"In the formula {quote(text)}: only obs takes brackets, with whole numbers or quoted keys in them. "
                "Write it as in obs[0], obs[1, 2] or obs['speed'][0]."
            )
        else:
            pending += reversed(list(ast.iter_child_nodes(node)))
    return found


def entry_name(keys: Keys) -> str:
    return "obs" + "".join(f"[{key!a}]" for key in keys)


def entry_keys(node: ast.AST, root: str = "obs") -> Keys | None:
    """``obs[1, -2]`` and ``obs[1][-2]`` both give ``(1, -2)``. What is no entry of ``obs`` gives ``None``."""
    keys: list[int | str] = []
    while isinstance(node, ast.Subscript):
        for index in reversed(node.slice.elts) if isinstance(node.slice, ast.Tuple) else [node.slice]:
            match index:
                case ast.Constant(value=int() | str() as key) if not isinstance(key, bool):
                    keys.append(key)
                case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as back)):
                    keys.append(-back)
                case _:
                    return None
        node = node.value
    return tuple(reversed(keys)) if isinstance(node, ast.Name) and node.id == root else None


def renamed(text: str, name_of: Callable[[str, Keys], str]) -> str:
    """With each variable, such as ``speed`` or ``obs['q'][0]``, replaced by the ``name_of`` its name and its keys."""
    try:
        return ast.unparse(_Renaming(text, name_of).visit(syntax_tree(text)))
    except RecursionError:
        raise ScbfError(f"The formula {quote(text)} is too long or nests too deeply. Simplify it.") from None


class _Renaming(ast.NodeTransformer):
    def __init__(self, text: str, name_of: Callable[[str, Keys], str]) -> None:
        self.text, self.name_of = text, name_of

    def visit_Call(self, node: ast.Call) -> ast.AST:
        node.args = [self.visit(argument) for argument in node.args]
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(self.name_of(node.id, ()))

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        root = node.value
        while isinstance(root, ast.Subscript):
            root = root.value
        if not isinstance(root, ast.Name) or (keys := entry_keys(node, root.id)) is None:
            raise ScbfError(
                f"In the formula {quote(self.text)}: brackets take whole numbers or quoted keys, as in obs[0]."
            )
        return ast.Name(self.name_of(root.id, keys))


_SOURCE = "<scbf formula>"


def syntax_tree(text: str) -> ast.expr:
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise ScbfError(f"The formula {quote(text)} is over {limits.EXPRESSION_CHARACTERS:,} characters. Shorten it.")
    if "#" in text:  # Python would drop the rest without a word
        raise ScbfError(f"The formula {quote(text)} holds '#'. Remove the comment.")
    plain = text.translate({0x2212: "-", 0x2013: "-", 0x2264: "<=", 0x2265: ">=", 0xD7: "*"}).strip()
    try:
        warnings.filterwarnings("ignore", module=_SOURCE)  # Python's remarks on a formula, and nobody else's warnings
        tree = ast.parse(plain, _SOURCE, mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise ScbfError(
            f"Cannot read the formula {quote(text)}: {getattr(error, 'msg', error)}. Write it as in '2*x**2 - sin(y)'."
        ) from None
    except (RecursionError, MemoryError):
        raise ScbfError(f"The formula {quote(text)} is too long or nests too deeply. Simplify it.") from None
    if sum(isinstance(node, ast.expr) for node in ast.walk(tree)) > limits.EXPRESSION_NODES:
        raise ScbfError(f"The formula {quote(text)} has over {limits.EXPRESSION_NODES:,} parts. Shorten it.")
    return tree
