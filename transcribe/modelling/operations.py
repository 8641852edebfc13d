"""What each CasADi operation is: smooth, a kink or a step. Only what is listed counts as smooth."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Container, Iterable

import casadi as ca

from transcribe.arrays import Array, depends, stack, used

_SMOOTH_NAMES = """ADD SUB MUL DIV NEG INV SQ TWICE SQRT HYPOT POW CONSTPOW EXP EXPM1 LOG LOG1P SIN
COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH ERF ERFINV ASSIGN LIFT PRINTME"""
# Smooth wherever they are finite. Poles are watched separately.
SMOOTH = frozenset(getattr(ca, f"OP_{name}") for name in _SMOOTH_NAMES.split())
KINKS = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)
COMPARISONS = (ca.OP_LT, ca.OP_LE)
STEPS = (*COMPARISONS, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL)
LOGIC = (ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR)
_LEAVES = (ca.OP_CONST, ca.OP_PARAMETER, ca.OP_OUTPUT)
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
_PARTIAL = (*_POWERS, ca.OP_DIV, ca.OP_INV, ca.OP_LOG)
_KEEP_ZEROS = (*_POWERS, ca.OP_SQ, ca.OP_SQRT, ca.OP_FABS, ca.OP_NEG, ca.OP_DIV)

Rule = Callable[[ca.SX, list[ca.SX]], ca.SX | None]


def _sign_of(value: ca.SX) -> ca.SX:
    """Unlike casadi.sign, one at zero."""
    return 1 - 2 * (value < 0)


def _is_true(value: ca.SX) -> ca.SX:
    return value if is_logical(value) else ca.logic_or(value < 0, value > 0)


def _nearest_whole(value: ca.SX) -> ca.SX:
    """Halves go to the even number."""
    above = ca.floor(value + 0.5)
    return above - (above - 0.5 >= value) * (above - 2 * ca.floor(above / 2))


# Each of the other operations that jump, in terms of comparisons and floor.
_SPELLINGS: dict[int, Callable[..., ca.SX]] = {
    ca.OP_FMOD: lambda a, b: a - b * _sign_of(a / b) * ca.floor(_sign_of(a / b) * a / b),
    ca.OP_REMAINDER: lambda a, b: a - b * _nearest_whole(a / b),
    ca.OP_COPYSIGN: lambda a, b: _sign_of(a) * _sign_of(b) * a,
    ca.OP_ATAN2: lambda y, x: ca.if_else(
        x < 0, _sign_of(y) * math.pi + ca.atan2(-y, -x), ca.atan2(y, x)
    ),
    ca.OP_EQ: lambda a, b: (a <= b) * (b <= a),
    ca.OP_NE: lambda a, b: ca.logic_or(a < b, b < a),
    ca.OP_NOT: lambda a: ca.logic_not(_is_true(a)),
    ca.OP_AND: lambda a, b: ca.logic_and(_is_true(a), _is_true(b)),
    ca.OP_OR: lambda a, b: ca.logic_or(_is_true(a), _is_true(b)),
    ca.OP_IF_ELSE_ZERO: lambda a, b: ca.if_else(_is_true(a), b, 0),
}
_ALSO_STEPS: dict[int, Callable[..., ca.SX]] = {
    ca.OP_CEIL: lambda a: -ca.floor(-a),
    ca.OP_SIGN: lambda a: (a > 0) - (a < 0),
}
_ALSO_KINKS: dict[int, Callable[..., ca.SX]] = _ALSO_STEPS | {
    ca.OP_FABS: lambda a: _sign_of(a) * a,
    ca.OP_FMAX: lambda a, b: ca.if_else(a < b, b, a),
    ca.OP_FMIN: lambda a, b: ca.if_else(b < a, b, a),
}


def spelt_out(expression: ca.SX, kinks: bool = False) -> ca.SX:
    """The same values, with every jump in one of the `STEPS`. With `kinks`, every jump and every
    kink is in a comparison or a floor."""
    return _spelt(expression, _SPELLINGS | _ALSO_KINKS if kinks else _SPELLINGS)


def in_comparisons(expression: ca.SX, kinks: bool) -> ca.SX:
    """The same values, with every jump in a comparison or a floor; and perhaps the `kinks` too."""
    return _spelt(expression, _SPELLINGS | (_ALSO_KINKS if kinks else _ALSO_STEPS))


def _spelt(expression: ca.SX, spellings: dict[int, Callable[..., ca.SX]]) -> ca.SX:
    def spelling(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        op = node.op()
        is_logic = op in (ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_IF_ELSE_ZERO)
        conditions = operands[: 1 if op == ca.OP_IF_ELSE_ZERO else 2]
        if op not in spellings or (is_logic and all(map(is_logical, conditions))):
            return None
        return spellings[op](*operands)

    is_plain = operations_in(expression).isdisjoint(spellings)
    return expression if is_plain else rebuilt(expression, spelling)


def is_logical(node: ca.SX) -> bool:
    """Whether it is always zero or one."""
    is_product = node.is_op(ca.OP_MUL) and all(map(is_logical, operands_of(node)))
    return node.op() in (*COMPARISONS, *LOGIC) or is_product


def steps_in(expression: ca.SX) -> list[ca.SX]:
    """Subexpressions that are constant but for jumps. Where it jumps, so does one of them."""
    return nodes_of(spelt_out(expression), STEPS)


def kinks_in(expression: ca.SX) -> list[ca.SX]:
    """The subexpressions whose slopes jump."""
    return nodes_of(expression, KINKS)


def rough_operations(expression: ca.SX) -> set[int]:
    """Those that are not known to be smooth. A call, as of casadi.interpolant, is one."""
    return operations_in(expression) - SMOOTH


def constant_slope(expression: ca.SX, symbol: ca.SX) -> float | None:
    """Of a scalar that is known to be linear in `symbol`. CasADi's own derivative cannot tell,
    since it takes that of a step to be zero and that of fmod to be one."""
    slope = ca.densify(ca.jacobian(expression, symbol))
    if not slope.is_constant() or slope.is_zero():
        return None
    return None if are_rough(symbol, expression).any() else float(slope)


def is_linear(expression: ca.SX, symbol: ca.SX) -> bool:
    """Whether it is known to be a straight line in a scalar, whatever its slope."""
    if not depends(expression, symbol).any():
        return True
    slopes = stack([ca.jacobian(expression, symbol)])
    return not (depends(slopes, symbol).any() or are_rough(symbol, expression).any())


def are_rough(symbols: ca.SX, expression: ca.SX) -> Array:
    """For each of the `symbols`, whether it is inside an operation that is not known to be
    smooth."""
    rough = nodes_of(expression, rough_operations(expression))
    return used(symbols, stack([each for node in rough for each in operands_of(node)]))


def terms_with(symbols: ca.SX, node: ca.SX) -> ca.SX:
    """A scalar without those terms of its sum that have none of the `symbols`."""
    if not ca.depends_on(node, symbols):
        return ca.SX(0)
    op, operands = node.op(), operands_of(node)
    if op in (ca.OP_ADD, ca.OP_SUB):
        return ca.SX.binary(op, *(terms_with(symbols, each) for each in operands))
    if op in (ca.OP_NEG, ca.OP_TWICE):
        return ca.SX.unary(op, terms_with(symbols, operands[0]))
    for place in {ca.OP_MUL: (0, 1), ca.OP_DIV: (0,), ca.OP_IF_ELSE_ZERO: (1,)}.get(op, ()):
        if not ca.depends_on(operands[1 - place], symbols):
            operands[place] = terms_with(symbols, operands[place])
            return ca.SX.binary(op, *operands)
    return node


def divisors_in(expression: ca.SX) -> list[ca.SX]:
    """The factors at whose zeros `expression` may be infinite."""
    pending = []
    for node in nodes_of(expression, (*_PARTIAL, ca.OP_TAN)):
        op = node.op()
        if op in (ca.OP_INV, ca.OP_LOG) or (op in _POWERS and _may_be_negative(node.dep(1))):
            pending.append(node.dep(0))
        elif op in (ca.OP_DIV, ca.OP_TAN):
            pending.append(node.dep(1) if op == ca.OP_DIV else ca.cos(node.dep(0)))
    factors, seen = [], {}
    while pending:
        node = pending.pop()
        if node.is_constant() or node.element_hash() in seen:
            continue
        seen[node.element_hash()] = node
        # A square keeps its sign at a zero, so it is what is squared that must be watched.
        if node.op() in _KEEP_ZEROS or node.op() == ca.OP_MUL:
            pending += [node.dep(0), *([node.dep(1)] if node.op() == ca.OP_MUL else [])]
        else:
            factors.append(node)
    return factors


def is_defined_throughout(expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether none of `symbols` is in a divisor, a root, a power or a logarithm."""
    operands = [
        node.dep(int(node.op() == ca.OP_DIV))
        for node in nodes_of(expression, (*_PARTIAL, ca.OP_SQRT))
    ]
    return not depends(stack(operands), symbols).any()


def _may_be_negative(exponent: ca.SX) -> bool:
    return not exponent.is_constant() or float(exponent) < 0


def rebuilt(expression: ca.SX, rule: Rule) -> ca.SX:
    """From the leaves up, `rule` gets each node with its operands as they now are, and may give
    what takes its place."""
    changed: dict[int, ca.SX] = {}
    kept = []

    def current(node: ca.SX) -> ca.SX:
        return changed.get(node.element_hash(), node)

    for node in nodes_of(expression):
        parts = operands_of(node)
        operands = list(map(current, parts))
        if (replacement := rule(node, operands)) is not None:
            changed[node.element_hash()] = replacement
        elif any(map(operator.is_not, parts, operands)) and node.is_call():
            for index, output in enumerate(_called(node.which_function(), operands)):
                # An output's node lives only as long as something uses it, so it is kept.
                parts.append(node.get_output(index))
                changed[parts[-1].element_hash()] = output
            kept.append(parts)
        elif any(map(operator.is_not, parts, operands)):
            build = ca.SX.binary if len(parts) == 2 else ca.SX.unary
            changed[node.element_hash()] = build(node.op(), *operands)
    return stack([current(row) for row in expression.elements()]) if changed else expression


def _called(function: ca.Function, operands: list[ca.SX]) -> list[ca.SX]:
    """A call's node has the non-zeros of all its inputs in one row, and so of its outputs."""
    remaining = iter(operands)
    inputs = [
        ca.SX(pattern, stack([next(remaining) for _ in range(pattern.nnz())]))
        for pattern in map(function.sparsity_in, range(function.n_in()))
    ]
    return [each for output in function.call(inputs) for each in output.nonzeros()]


def operands_of(node: ca.SX) -> list[ca.SX]:
    return [node.dep(index) for index in range(node.n_dep())]


def operations_in(expression: ca.SX) -> set[int]:
    return set(_instructions(expression)[1]).difference(_LEAVES)


def nodes_of(expression: ca.SX, wanted: Container[int] | None = None) -> list[ca.SX]:
    """The operations of the `wanted` kinds, or of all, each after those that it uses."""
    function, kinds = _instructions(expression)
    chosen = [
        index
        for index, kind in enumerate(kinds)
        if (kind not in _LEAVES if wanted is None else kind in wanted)
    ]
    return function.instructions_sx()[chosen].elements() if chosen else []


def _instructions(expression: ca.SX) -> tuple[ca.Function, Iterable[int]]:
    function = ca.Function("f", [], [expression], {"allow_free": True})
    return function, map(function.instruction_id, range(function.n_instructions()))
