"""Formulae such as `tanh(H - 0.3)*J2`. They are parsed and walked, and never run as code."""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from leastbias._support import checks
from leastbias._support.arrays import namespace
from leastbias._support.checks import Array
from leastbias.errors import InputError

MAX_LENGTH = 200
MAX_POWER = 16

_FUNCTIONS = ("abs", "arctan", "cos", "cosh", "exp", "log", "sin", "sinh", "sqrt", "tanh")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def parse(text: str, resolve: Callable[[str], str]) -> ast.expr:
    """Return the checked tree of a formula. `resolve` gives the proper spelling of each name."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than {MAX_LENGTH} characters.")
    try:
        tree = ast.parse(text.replace("^", "**"), mode="eval").body
    except (SyntaxError, ValueError):
        raise InputError("it is not a formula.") from None
    _check(tree, resolve)
    return tree


def _check(node: ast.expr, resolve: Callable[[str], str]) -> None:
    match node:
        case ast.Name():
            node.id = resolve(node.id)
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            pass
        case ast.BinOp(op=ast.Pow(), right=power):
            if not (isinstance(power, ast.Constant) and power.value in range(1, MAX_POWER + 1)):
                raise InputError(
                    f"powers are whole numbers from 1 to {MAX_POWER}; use sqrt or / for others."
                )
            _check(node.left, resolve)
        case ast.BinOp() if type(node.op) in _OPERATORS:
            _check(node.left, resolve)
            _check(node.right, resolve)
        case ast.UnaryOp() if type(node.op) in _OPERATORS:
            _check(node.operand, resolve)
        case ast.Call(func=ast.Name() as function, args=[argument], keywords=[]):
            function.id = checks.choice("a function", function.id.lower(), _FUNCTIONS)
            _check(argument, resolve)
        case _:
            raise InputError("it is not a formula of numbers, + - * / ^ and functions such as exp.")


def spell(tree: ast.expr) -> str:
    """Return the one spelling of a parsed formula."""
    return ast.unparse(tree).replace(" ", "").replace("**", "^")


def factors(node: ast.expr) -> list[tuple[str, int]] | None:
    """Return the names and powers of a plain product, or None for any other formula."""
    match node:
        case ast.Name():
            return [(node.id, 1)]
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int() | float() as power)):
            base = factors(node.left)
            return base and [(name, int(power) * inner) for name, inner in base]
        case ast.BinOp(op=ast.Mult()):
            left, right = factors(node.left), factors(node.right)
            return left and right and left + right
    return None


def evaluate(node: ast.expr, values: Mapping[str, Array]) -> Any:
    """Return the value of a parsed formula."""
    match node:
        case ast.Name():
            return values[node.id]
        case ast.Constant(value=int() | float() as value):
            return np.float64(value)
        case ast.BinOp():
            operands = evaluate(node.left, values), evaluate(node.right, values)
            return _OPERATORS[type(node.op)](*operands)
        case ast.UnaryOp():
            return _OPERATORS[type(node.op)](evaluate(node.operand, values))
        case ast.Call(func=ast.Name() as function):
            argument = evaluate(node.args[0], values)
            return getattr(namespace(argument), function.id)(argument)
    raise AssertionError("parse lets nothing else through")
