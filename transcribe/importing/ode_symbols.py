"""Symbols that behave as NumPy's numbers and arrays do.

CasADi's own do not: they have two axes, cannot be unpacked, and turn into NaN under float(). So
each is wrapped, and arrays of objects hold them. NumPy then does all indexing and broadcasting.
"""

from __future__ import annotations

import functools
import numbers
import re
from collections.abc import Callable
from typing import Any, NoReturn

import casadi as ca
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from transcribe.importing.ode_operations import CONDITIONS, OPERATIONS, Untraceable, interp


class _Traced:
    """NumPy hands every call with one of these among its arguments to the methods below."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _apply_ufunc(ufunc, method, inputs, options)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if not has_symbols(self):
            return lifted(plain(self).astype(dtype))
        return _new_array(self, dtype)


class Symbol(_Traced, NDArrayOperatorsMixin):
    """One number that depends on time, a state, a control or a parameter."""

    shape, ndim, size = (), 0, 1

    def __init__(self, expression: ca.SX, is_condition: bool = False) -> None:
        self.expression, self.is_condition = expression, is_condition

    def __bool__(self) -> NoReturn:
        raise Untraceable(
            "Python's if, while, and, or, not, max and min choose once, but this choice depends on "
            "a state, a control, a parameter or time. Write np.where(condition, a, b), "
            "np.maximum(a, b) or np.minimum(a, b), and join conditions as in (a < t) & (t < b). "
            "Leave out a check that only raises an error."
        )

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "This needs a plain number, but got one that depends on a state, a control, a "
            "parameter or time. Use NumPy's functions, such as np.exp, and np.interp for a table. "
            "Make an array that is to be filled inside the function, with np.zeros."
        )

    def __index__(self) -> NoReturn:
        raise Untraceable(
            "This needs a whole number, but got one that depends on a state, a control, a "
            "parameter or time. Fix a size with functools.partial(f, n=3), round with np.floor, "
            "and read a table with np.interp."
        )

    def __round__(self, decimals: int = 0) -> Symbol:
        return _round(self, decimals)

    def __format__(self, _: str = "") -> str:
        return str(self.expression)

    __repr__ = __format__

    def item(self) -> Symbol:
        return self

    copy = sum = item

    # A number is never changed in place, so x += 1 makes a new one.
    def _not_in_place(self, _: Any) -> Any:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = _not_in_place
    __imod__ = __ipow__ = __iand__ = __ior__ = __ixor__ = _not_in_place


numbers.Real.register(Symbol)


class Symbols(_Traced, np.ndarray):
    """An array of objects, which takes the place of one of floats and so can hold symbols."""

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function in _FUNCTIONS or not has_symbols([arguments, options]):
            return call(function, *arguments, **options)
        return lifted(super().__array_function__(function, (np.ndarray,), arguments, options))

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, Symbols) and key.shape == self.shape and has_symbols(key):
            key, value = ..., _where(key, value, self)  # As in y[y < 0] = 0.
        elif isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()  # Or the array itself would become the element.
        super().__setitem__(key, value)


def symbols_for(matrix: ca.SX, shape: tuple[int, ...]) -> Any:
    """One symbol if the shape is (), and else an array."""
    elements = [Symbol(each) for each in ca.densify(matrix).T.elements()]
    return lifted(np.array(elements, dtype=object).reshape(shape))


def expression_of(value: Any) -> ca.SX:
    if isinstance(value, Symbol):
        return value.expression
    if not isinstance(value, numbers.Real | np.bool_):
        raise TypeError(f"Expected a real number, but got {value!r}.")
    return ca.SX(float(value))


def has_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(each, Symbol) for each in value.flat)
    if isinstance(value, list | tuple | dict):
        return any(map(has_symbols, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Symbol)


def lifted(value: Any) -> Any:
    """With each array of floats as one that can hold symbols."""
    if type(value) in (list, tuple):
        return type(value)(map(lifted, value))
    if type(value) is np.ndarray and value.dtype.kind in "fO":
        return value.astype(object, copy=False).view(Symbols) if value.ndim else value[()]
    return value


def plain(value: Any) -> Any:
    """The reverse of `lifted`, for a value with no symbols in it."""
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {key: plain(each) for key, each in value.items()}
    return np.array(value, dtype=float) if isinstance(value, Symbols) else value


def call(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """A library's function: as it is on plain numbers, and else in symbols."""
    if function in (np.empty, np.empty_like):
        # NaN, so that a rate which is never filled in is noticed.
        zeros = call(np.zeros if function is np.empty else np.zeros_like, *arguments, **options)
        return zeros + np.nan if isinstance(zeros, Symbols) else zeros
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if isinstance(function, np.ufunc):
        return _apply_ufunc(function, "__call__", arguments, options)
    if isinstance(owner, np.ufunc):
        return _apply_ufunc(owner, name, arguments, options)
    if not has_symbols([arguments, options]):
        return _on_numbers(function, arguments, options)
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*arguments, **options)
    library = str(getattr(function, "__module__", "")).partition(".")[0]
    if library == "math":
        return _math(name, *arguments)
    if library == "numpy":
        _drop_dtype(options)
        if name in _REDUCTIONS:
            arguments = (_as_array(arguments[0]), *arguments[1:])
    return lifted(function(*arguments, **options))


def _math(name: str, *arguments: Any) -> Any:
    """The math module's function of that name."""
    if name == "log" and len(arguments) == 2:
        return _math(name, arguments[0]) / _math(name, arguments[1])
    if name in ("fsum", "prod"):
        return getattr(_as_array(arguments[0]), name.removeprefix("f"))()
    name = "power" if name == "pow" else re.sub("^a", "arc", name)
    return lifted(_elementwise(name, len(arguments))(*map(_objects, arguments)))


def _on_numbers(function: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> Any:
    """The function gets copies in floats, but must seem to have got the arrays themselves."""
    copies, settings = plain(tuple(arguments)), plain(options)
    result = function(*copies, **settings)
    pairs = zip([*arguments, *options.values()], [*copies, *settings.values()], strict=True)
    for own, copy in (pair for pair in pairs if isinstance(pair[0], Symbols)):
        if own.flags.writeable:
            own[...] = copy  # As np.fill_diagonal writes into it.
        if result is copy:
            return own
        parts = result if isinstance(result, list | tuple) else [result]
        is_first = bool(copies) and copy is copies[0]
        if is_first and any(getattr(each, "base", None) is copy for each in parts):
            # Views, as from np.split, through which it may be filled.
            return lifted(function(_objects(own), *copies[1:], **settings))
    return lifted(result)


def _apply_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    out = options.pop("out", None)
    out = out[0] if isinstance(out, tuple) else out
    if method == "__call__" and len(inputs) > ufunc.nin:
        *inputs, out = inputs
    mask = options.pop("where", True) if method == "__call__" else True
    _drop_dtype(options)
    if has_symbols(inputs) or (method == "at" and isinstance(inputs[0], Symbols)):
        result = _in_symbols(ufunc, method, inputs, options)
    else:
        result = getattr(ufunc, method)(*plain(tuple(inputs)), **options)
    if mask is not True:
        result = _where(mask, result, np.nan if out is None else out)
    if not isinstance(out, np.ndarray):
        return lifted(result)
    out[...] = result
    return out


def _in_symbols(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    if ufunc is np.matmul:
        return _product(*inputs)
    if ufunc is np.add and method == "__call__" and all(map(_has_conditions, inputs)):
        raise Untraceable(
            "A sum of two conditions counts them in Python, but means 'or' in NumPy. Write a | b, "
            "or 1.0 * a + b."
        )
    options.pop("casting", None)
    operands = [x if method == "at" and k == 1 else _objects(x) for k, x in enumerate(inputs)]
    return getattr(_elementwise(name, ufunc.nin), method)(*operands, **options)


@functools.cache
def _elementwise(name: str, count: int) -> Any:
    if name not in OPERATIONS:
        raise Untraceable(
            f"The function {name} has no counterpart in symbols. Write it with arithmetic and "
            "functions such as np.exp, np.where and np.maximum."
        )

    def apply(*operands: Any) -> Any:
        result = OPERATIONS[name](*map(expression_of, operands))
        return float(result) if result.is_constant() else Symbol(result, name in CONDITIONS)

    return np.frompyfunc(apply, count, 1, identity={"add": 0, "multiply": 1}.get(name))


def _has_conditions(value: Any) -> bool:
    return any(isinstance(each, Symbol) and each.is_condition for each in _objects(value).flat)


def _drop_dtype(options: dict[str, Any]) -> None:
    """Symbols stand for floats and truth values already."""
    if options.get("dtype") is not None and np.dtype(options["dtype"]).kind in "fbO":
        del options["dtype"]


def _objects(value: Any) -> Any:
    """An array that NumPy does not hand back to us."""
    return np.asarray(value, dtype=object)


def _as_array(value: Any, dtype: Any = None, **_: Any) -> Any:
    array = _objects(value).view(Symbols)
    if any(np.ndim(each) for each in array.flat):
        raise ValueError("The parts of an array must have one shape. np.hstack joins any.")
    kind = "f" if dtype is None else np.dtype(dtype).kind
    return array != 0 if kind == "b" else np.trunc(array) if kind in "iu" else array


def _new_array(value: Any, dtype: Any = None, *, ndmin: int = 0, **_: Any) -> Any:
    return _as_array(np.array(value, dtype=object, ndmin=ndmin), dtype)


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return lifted(_elementwise("where", 3)(*map(_objects, (condition, chosen, otherwise))))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **sides: Any) -> Any:
    lower, upper = sides.get("min", a_min), sides.get("max", a_max)
    a = a if lower is None else call(np.maximum, a, lower)
    return call(np.positive, a, out=out) if upper is None else call(np.minimum, a, upper, out=out)


def _round(a: Any, decimals: int = 0) -> Any:
    return call(np.rint, call(np.multiply, a, 10.0**decimals)) / 10.0**decimals


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots, values = ([expression_of(each) for each in side] for side in (xp, fp))
    ends = [None if each is None else expression_of(each) for each in (left, right)]

    def at(place: Any) -> Symbol:
        return Symbol(interp(expression_of(place), knots, values, *ends))

    return lifted(np.frompyfunc(at, 1, 1)(_objects(x)))


def _matrix(value: Any, shape: tuple[int, int]) -> ca.SX:
    array = _objects(value).reshape(shape)
    if not has_symbols(array):
        return ca.SX(ca.DM(array.astype(float)))
    return ca.vcat([expression_of(each) for each in array.T.flat]).reshape(array.shape)


def _product(a: Any, b: Any, otherwise: Any = np.matmul) -> Any:
    """CasADi multiplies matrices far faster than NumPy does their elements."""
    a, b = _objects(a), _objects(b)
    if not {a.ndim, b.ndim} <= {1, 2} or not a.shape[-1] == b.shape[0] > 0:
        return lifted(otherwise(a, b))
    product = _matrix(a, (-1, len(b))) @ _matrix(b, (len(b), -1))
    return symbols_for(product, a.shape[:-1] + b.shape[1:])


def _solve(a: Any, b: Any) -> Any:
    left, right = (_matrix(each, (len(a), -1)) for each in (a, b))
    return symbols_for(ca.solve(left, right), np.shape(b))


def _norm(x: Any, ord: Any = None, **options: Any) -> Any:
    if ord is not None and (ord not in (1, 2) or np.ndim(x) > 1):
        raise ValueError("Only the norms 1 and 2 of a vector are supported")
    return (
        abs(_as_array(x)).sum(**options) if ord == 1 else (_as_array(x) ** 2).sum(**options) ** 0.5
    )


# The functions that NumPy cannot do on objects, since it compares them or makes floats of them.
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.array: _new_array,
    np.asarray: _as_array,
    np.asanyarray: _as_array,
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.round: _round,
    np.around: _round,
    np.interp: _interp,
    np.linalg.solve: _solve,
    np.linalg.norm: _norm,
    np.dot: functools.partial(_product, otherwise=np.dot),
}
# These compare the entries of a list, so it must become one of our arrays first.
_REDUCTIONS = ("max", "min", "amax", "amin", "any", "all")
