"""NumPy's operations on single numbers, in CasADi's symbols."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence

import casadi as ca

from transcribe.modelling.operations import is_logical


class Untraceable(BaseException):
    """Something that symbols cannot do. An `except Exception` in the user's code must not hide it,
    and it never reaches the caller."""


def interp(
    x: ca.SX,
    knots: Sequence[ca.SX],
    values: Sequence[ca.SX],
    left: ca.SX | None,
    right: ca.SX | None,
) -> ca.SX:
    """As a sum of kinks, which a solve can locate."""
    if len(knots) != len(values):
        raise ValueError(f"np.interp got {len(knots)} points, but {len(values)} values.")
    total, beyond = values[0], [ca.fmax(x - knot, 0) for knot in knots]
    for k in range(len(knots) - 1):
        width, rise = knots[k + 1] - knots[k], values[k + 1] - values[k]
        if width.is_constant() and float(width) < 0:
            raise ValueError("The points of np.interp must increase.")
        passed = x >= knots[k] if width.is_zero() else (beyond[k] - beyond[k + 1]) / width
        total = total + rise * passed
    total = total if left is None else ca.if_else(x < knots[0], left, total)
    return total if right is None else ca.if_else(x > knots[-1], right, total)


def _truth(value: ca.SX) -> ca.SX:
    return value if is_logical(value) else value != 0


def _either_alone(a: ca.SX, b: ca.SX) -> ca.SX:
    return _truth(a) != _truth(b)


CONDITIONS: dict[str, Callable[..., ca.SX]] = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    **dict.fromkeys(["logical_and", "bitwise_and"], ca.logic_and),
    **dict.fromkeys(["logical_or", "bitwise_or"], ca.logic_or),
    **dict.fromkeys(["logical_xor", "bitwise_xor"], _either_alone),
    **dict.fromkeys(["logical_not", "invert"], ca.logic_not),
}
_SAME_NAMES = "exp expm1 log log1p log10 sqrt sin cos tan sinh cosh tanh erf hypot fabs fmin fmax"
_SAME_NAMES += " sign copysign floor ceil fmod"
# By the names of NumPy's and SciPy's ufuncs.
OPERATIONS: dict[str, Callable[..., ca.SX]] = {
    **CONDITIONS,
    **{name: getattr(ca, name) for name in _SAME_NAMES.split()},
    **{
        f"arc{name}": getattr(ca, f"a{name}")
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "absolute": ca.fabs,
    "minimum": ca.fmin,
    "maximum": ca.fmax,
    "where": ca.if_else,
    "clip": lambda a, lower, upper: ca.fmin(ca.fmax(a, lower), upper),
    "heaviside": lambda a, at_zero: at_zero * (a >= 0) + (1 - at_zero) * (a > 0),
    "square": lambda a: a**2,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "exp2": lambda a: 2**a,
    "log2": lambda a: ca.log(a) / math.log(2),
    "logaddexp": lambda a, b: ca.logsumexp(ca.vertcat(a, b)),
    "expit": lambda a: (1 + ca.tanh(a / 2)) / 2,
    "erfc": lambda a: 1 - ca.erf(a),
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "floor_divide": lambda a, b: ca.floor(a / b),
    # Unlike fmod, % has the sign of the divisor.
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "trunc": lambda a: a - ca.fmod(a, 1),
    "rint": lambda a: a - ca.remainder(a, 1),
}
