"""SBML's MathML, in CasADi's symbols."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import casadi as ca
import libsbml

from transcribe.arrays import stack
from transcribe.modelling.operations import COMPARISONS, is_logical, operands_of, rebuilt

# Stands for NaN, which a problem takes for a mistake if it is written as a number.
UNDEFINED = ca.SX.sym("undefined")
# The factorial of the next number is too large for a float.
_LAST_FACTORIAL = 170
# Each comparison doubles the cases to try, to tell whether some piece always holds.
_MOST_COMPARISONS = 12


class Refusal(Exception):
    """Why a formula cannot be read, as a clause. Whoever catches it says which formula."""


class Context(NamedTuple):
    """What the names in a formula mean. `functions` are the model's definitions, by id."""

    value: Callable[[str], ca.SX]
    rate: Callable[[str], ca.SX]
    time: ca.SX
    delay: Callable[[ca.SX, ca.SX], ca.SX]
    functions: Mapping[str, Any]


def translated(node: Any, context: Context) -> ca.SX:
    kind, children = node.getType(), _children(node)
    if kind == libsbml.AST_NAME:
        return context.value(node.getName())
    if kind == libsbml.AST_NAME_TIME:
        return context.time
    if kind == libsbml.AST_FUNCTION_RATE_OF:
        if [each.getType() for each in children] != [libsbml.AST_NAME]:
            raise Refusal("rateOf must be given one id")
        return context.rate(children[0].getName())
    if kind == libsbml.AST_FUNCTION:
        return _called(node.getName(), children, context)
    if kind == libsbml.AST_REAL_E:
        return number(float(Decimal(repr(node.getMantissa())).scaleb(node.getExponent())))
    if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
        return number(node.getValue())
    name = node.getName() or node.getOperatorName()
    operation = context.delay if kind == libsbml.AST_FUNCTION_DELAY else _OPERATIONS.get(kind)
    if operation is None:
        raise Refusal(f"the operator {name!r} is not supported")
    operands = [translated(each, context) for each in children]
    try:
        result = ca.SX(operation(*operands))
    except (TypeError, NotImplementedError):
        raise Refusal(f"the operator {name!r} cannot take {len(operands)} arguments") from None
    return number(float(result)) if result.is_constant() else result


def number(value: float) -> ca.SX:
    return UNDEFINED if math.isnan(value) else ca.SX(value)


def names_in(node: Any) -> set[str]:
    own = {node.getName()} if node.getType() == libsbml.AST_NAME else set()
    return own.union(*map(names_in, _children(node)))


def _children(node: Any) -> list[Any]:
    """libsbml nests a long sum or product two at a time, which is too deep for recursion."""
    kind = node.getType()
    later: list[Any] = []
    while True:
        children = [node.getChild(k) for k in range(node.getNumChildren())]
        is_chain = kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and bool(children)
        if not is_chain or children[0].getType() != kind:
            return children + later[::-1]
        node = children[0]
        later += children[:0:-1]


def _called(name: str, arguments: list[Any], context: Context) -> ca.SX:
    definition = context.functions.get(name)
    if definition is None or definition.getBody() is None:
        raise Refusal(f"the function {name!r} has no definition")
    names = [definition.getArgument(k).getName() for k in range(definition.getNumArguments())]
    if len(names) != len(arguments):
        raise Refusal(f"the function {name!r} takes {len(names)} arguments, not {len(arguments)}")
    values = {key: translated(each, context) for key, each in zip(names, arguments, strict=True)}

    def value(key: str) -> ca.SX:
        if key not in values:
            raise Refusal(f"the function {name!r} uses {key!r}, which is not its argument")
        return values[key]

    def rate(_: str) -> ca.SX:
        raise Refusal(f"rateOf inside the function {name!r} is not supported")

    return translated(definition.getBody(), context._replace(value=value, rate=rate))


def _truth(value: ca.SX) -> ca.SX:
    return value if is_logical(value) else value != 0


def _folded(operation: Callable[..., ca.SX], empty: float) -> Callable[..., ca.SX]:
    return lambda *operands: functools.reduce(operation, operands) if operands else ca.SX(empty)


def _logic(operation: Callable[..., ca.SX], empty: float) -> Callable[..., ca.SX]:
    return lambda *operands: _folded(operation, empty)(*map(_truth, operands))


def _chain(relation: Callable[..., ca.SX]) -> Callable[..., ca.SX]:
    """As in a < b < c."""
    every = _folded(ca.logic_and, 1)
    return lambda *operands: every(*itertools.starmap(relation, itertools.pairwise(operands)))


def _piecewise(*parts: ca.SX) -> ca.SX:
    """Values and their conditions in turn, and perhaps a last value for when none holds."""
    values, conditions = list(parts[::2]), list(map(_truth, parts[1::2]))
    if len(values) == len(conditions):
        # A solve blends the pieces near a threshold, so a NaN that is never reached still harms it.
        if conditions and _is_always_true(functools.reduce(ca.logic_or, conditions)):
            conditions.pop()
        else:
            values.append(UNDEFINED)
    result = values.pop()
    for value, condition in reversed(list(zip(values, conditions, strict=True))):
        result = ca.if_else(condition, value, result)
    return result


def _is_always_true(condition: ca.SX) -> bool:
    """Whether that follows from a < b being the opposite of b <= a, by trying every case."""
    if condition.is_constant():
        return not condition.is_zero()
    flags: dict[tuple[int, ...], ca.SX] = {}

    def as_flag(node: ca.SX, _: list[ca.SX]) -> ca.SX | None:
        if node.op() not in COMPARISONS:
            return None
        is_strict, sides = node.is_op(ca.OP_LT), operands_of(node)
        key = tuple(each.element_hash() for each in (sides if is_strict else sides[::-1]))
        flag = flags.setdefault(key, ca.SX.sym("flag"))
        return flag if is_strict else ca.logic_not(flag)

    logic = rebuilt(ca.cse(condition), as_flag)
    symbols = ca.symvar(logic)
    if len(symbols) > _MOST_COMPARISONS or ca.depends_on(logic, stack(ca.symvar(condition))):
        return False
    cases = ca.DM(list(itertools.product((0, 1), repeat=len(symbols)))).T
    return bool(ca.Function("f", [stack(symbols)], [logic])(cases).full().all())


def _divide(a: ca.SX, b: ca.SX) -> ca.SX:
    """CasADi drops the sign of a number that is divided by zero."""
    return a / b if not b.is_zero() else UNDEFINED if a.is_zero() else a * math.inf


def _root(*operands: ca.SX) -> ca.SX:
    degree, x = operands if len(operands) == 2 else (ca.SX(2), *operands)
    if degree.is_constant() and float(degree) % 2 == 1:
        return ca.sign(x) * ca.fabs(x) ** (1 / degree)
    return ca.sqrt(x) if degree.is_constant() and float(degree) == 2 else x ** (1 / degree)


def _log(*operands: ca.SX) -> ca.SX:
    base, x = operands if len(operands) == 2 else (ca.SX(10), *operands)
    if x.is_constant() and base.is_constant() and float(base) == 10 and float(x) > 0:
        return ca.SX(math.log10(float(x)))  # Exact for a power of ten, which may be rounded next.
    return ca.log(x) / ca.log(base)


def _factorial(n: ca.SX) -> ca.SX:
    factors = [ca.if_else(n >= k, k, 1) for k in range(2, _LAST_FACTORIAL + 2)]
    return ca.if_else(ca.fabs(ca.floor(n)) == n, math.prod(factors), UNDEFINED)


def _quotient(a: ca.SX, b: ca.SX) -> ca.SX:
    """Towards zero, to go with a remainder that has the sign of `a`."""
    return ca.if_else(a / b < 0, ca.ceil(a / b), ca.floor(a / b))


def _over(function: Callable[[ca.SX], ca.SX]) -> Callable[[ca.SX], ca.SX]:
    return lambda x: 1 / function(x)


def _of_inverse(function: Callable[[ca.SX], ca.SX]) -> Callable[[ca.SX], ca.SX]:
    return lambda x: function(1 / x)


_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _CIRCULAR, strict=True))
_FUNCTIONS: dict[str, Callable[..., ca.SX]] = {
    **{name: getattr(ca, name) for name in _CIRCULAR},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in _CIRCULAR},
    **{name: _over(getattr(ca, of)) for name, of in _RECIPROCALS.items()},
    **{f"arc{name}": _of_inverse(getattr(ca, f"a{of}")) for name, of in _RECIPROCALS.items()},
    "abs": ca.fabs,
    "ceiling": ca.ceil,
    "floor": ca.floor,
    "exp": ca.exp,
    "ln": ca.log,
    "log": _log,
    "power": operator.pow,
    "root": _root,
    "factorial": _factorial,
    "piecewise": _piecewise,
    "max": lambda *operands: functools.reduce(ca.fmax, operands),
    "min": lambda *operands: functools.reduce(ca.fmin, operands),
    "rem": ca.fmod,
    "quotient": _quotient,
}
_OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(libsbml, f"AST_FUNCTION_{name.upper()}"): x for name, x in _FUNCTIONS.items()},
    libsbml.AST_PLUS: _folded(operator.add, 0),
    libsbml.AST_TIMES: _folded(operator.mul, 1),
    libsbml.AST_MINUS: lambda a, b=None: -a if b is None else a - b,
    libsbml.AST_DIVIDE: _divide,
    libsbml.AST_POWER: operator.pow,
    libsbml.AST_CONSTANT_E: lambda: math.e,
    libsbml.AST_CONSTANT_PI: lambda: math.pi,
    libsbml.AST_CONSTANT_TRUE: lambda: 1,
    libsbml.AST_CONSTANT_FALSE: lambda: 0,
    libsbml.AST_LOGICAL_AND: _logic(ca.logic_and, 1),
    libsbml.AST_LOGICAL_OR: _logic(ca.logic_or, 0),
    libsbml.AST_LOGICAL_XOR: _logic(operator.ne, 0),
    libsbml.AST_LOGICAL_NOT: lambda a: ca.logic_not(_truth(a)),
    libsbml.AST_LOGICAL_IMPLIES: lambda a, b: ca.logic_or(ca.logic_not(_truth(a)), _truth(b)),
    libsbml.AST_RELATIONAL_EQ: _chain(operator.eq),
    libsbml.AST_RELATIONAL_NEQ: operator.ne,
    libsbml.AST_RELATIONAL_LT: _chain(operator.lt),
    libsbml.AST_RELATIONAL_LEQ: _chain(operator.le),
    libsbml.AST_RELATIONAL_GT: _chain(operator.gt),
    libsbml.AST_RELATIONAL_GEQ: _chain(operator.ge),
}
