"""The text of equations and priors as expression trees. Text is parsed, never executed."""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from macrosvar.errors import SpecificationError

# ("number", value), ("name", text), ("call", function, *arguments) or (operator, left, right)
Tree = tuple[Any, ...]
Linear = dict[Any, Tree]  # each term's coefficient; the key None holds what multiplies no term
Polynomial = dict[tuple[Tree, ...], float]  # each product's coefficient

ZERO: Tree = ("number", 0.0)
ONE: Tree = ("number", 1.0)

_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow}
_FUNCTIONS = ("exp", "log", "sqrt", "abs")
_MOST_PRODUCTS = 8
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)")


def parse(text: str) -> Tree:
    """The tree of an arithmetic expression. A name in backticks may hold any character."""
    found: list[str] = []

    def hide(match: re.Match[str]) -> str:  # so that a name may be a Python keyword, such as lambda
        found.append(match[1] or match[2])
        return f" _{len(found) - 1} "

    def convert(node: ast.expr) -> Tree:
        match node:
            case ast.Constant(value=int() | float() as value):
                return "number", float(value)
            case ast.Name(id=hidden):
                return "name", found[int(hidden[1:])]
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return convert(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return "-", ZERO, convert(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
                return _SYMBOLS[type(op)], convert(left), convert(right)
            case ast.Call(func=ast.Name() as function, args=arguments, keywords=[]):
                return "call", convert(function)[1], *map(convert, arguments)
        raise SyntaxError

    source = _NAME.sub(hide, text).replace("^", "**").replace("#", "?")  # a comment would swallow later terms
    try:
        return convert(ast.parse(" ".join(source.split()), mode="eval").body)
    except (SyntaxError, ValueError):
        raise SpecificationError(
            f"Cannot read {text.strip()!r}. Use names, numbers, + - * / ** and brackets; write a foreign average "
            "as foreign(y), and put a name with spaces or signs in backticks."
        ) from None


def sides(text: str) -> tuple[Tree, Tree]:
    """The two sides of ``left = right``."""
    parts = re.split(r"=(?=(?:[^`]*`[^`]*`)*[^`]*$)", text) if isinstance(text, str) else []
    if len(parts) != 2:
        raise SpecificationError(f"{text!r} must be text with one '=', as in 'y = alpha * x'.")
    return parse(parts[0]), parse(parts[1])


def names(tree: Tree) -> Iterator[str]:
    """Every name, from left to right, but for those of functions."""
    if tree[0] == "name":
        yield tree[1]
    for branch in tree[1:]:
        if isinstance(branch, tuple):
            yield from names(branch)


def linear(tree: Tree, term: Callable[[Tree], Any], text: str) -> Linear:
    """The coefficient of each term. ``term`` gives the key of a branch that is a term, and None for any other."""
    if (key := term(tree)) is not None:
        return {key: ONE}
    parts = [linear(branch, term, text) for branch in tree[1:] if isinstance(branch, tuple)]
    plain = [set(part) == {None} for part in parts]
    if all(plain):
        return {None: tree}
    if tree[0] in ("+", "-"):
        left, right = ({key: value for key, value in part.items() if value != ZERO} for part in parts)
        return left | {key: (tree[0], left.get(key, ZERO), value) for key, value in right.items()}
    if tree[0] in ("*", "/") and plain[1]:
        return {key: (tree[0], value, tree[2]) for key, value in parts[0].items()}
    if tree[0] == "*" and plain[0]:
        return {key: ("*", tree[1], value) for key, value in parts[1].items()}
    raise SpecificationError(f"{text!r} is not linear: only numbers and parameters may multiply or divide a term.")


def polynomial(tree: Tree) -> Polynomial:
    """The tree as a sum of products. Its factors are names, and any branches that do not multiply out."""
    if tree[0] == "number":
        return {(): tree[1]}
    if tree[0] not in ("+", "-", "*"):
        return {(tree,): 1.0}
    left, right = polynomial(tree[1]), polynomial(tree[2])
    if tree[0] == "*":
        terms = [(first + second, a * b) for first, a in left.items() for second, b in right.items()]
    else:
        terms = [*left.items(), *((factors, _OPERATIONS[tree[0]](0, b)) for factors, b in right.items())]
    total: Polynomial = {}
    for factors, value in terms:
        total[factors] = total.get(factors, 0.0) + value
    return total if len(total) <= _MOST_PRODUCTS else {(tree,): 1.0}


def evaluate(tree: Tree, leaf: Callable[[Tree], Any], xp: ModuleType) -> Any:
    """The value in the array library ``xp``. ``leaf`` gives that of a name, or of a call that is not arithmetic."""
    if tree[0] == "number":
        return tree[1]
    if tree[0] in _OPERATIONS:
        return _OPERATIONS[tree[0]](evaluate(tree[1], leaf, xp), evaluate(tree[2], leaf, xp))
    if tree[0] == "call" and tree[1] in _FUNCTIONS and len(tree) == 3:
        return getattr(xp, tree[1])(evaluate(tree[2], leaf, xp))
    return leaf(tree)
