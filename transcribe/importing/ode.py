"""A problem from a right-hand side that was written for SciPy: run it once on symbols, and then
hold the result to the function itself on numbers."""

from __future__ import annotations

import functools
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse

from transcribe.arrays import Array, stack
from transcribe.errors import ModelError, listing
from transcribe.host import guest
from transcribe.importing.ode_arguments import call_for
from transcribe.importing.ode_copies import COPIED, Copier
from transcribe.importing.ode_operations import Untraceable
from transcribe.importing.ode_symbols import expression_of, symbols_for
from transcribe.modelling.arguments import pair
from transcribe.modelling.case import as_mapping
from transcribe.modelling.grids import flat, matrix_shape, shaped
from transcribe.modelling.labels import as_pandas, matched
from transcribe.modelling.operations import nodes_of
from transcribe.modelling.problem import Problem

# The horizon is not known yet, so the comparison spans the usual scales of time.
_TIMES = (0.0, 0.37, 2.9, 17.3, 61.7, 243.1)
# The two may differ by this share of a rate, as their operations may be in another order.
_AGREEMENT = 1e-8
# And by this share of the largest rate, which is what is left where terms cancel.
_CANCELLATION = 1e-12


class _Input(NamedTuple):
    """`typical` has the shape in which `f` gets it. With `keys`, it gets a dict."""

    symbol: ca.SX
    typical: Array
    keys: list[Any] | None = None

    def given(self, values: Any) -> Any:
        return values if self.keys is None else dict(zip(self.keys, values, strict=True))


@guest
def from_ode(f: Any, initial: Any, parameters: Any, controls: Any, name: str | None) -> Problem:
    if not callable(f):
        raise ModelError(f"Expected a function f(t, y, ...), but got {type(f).__name__}.")
    if not hasattr(initial, "items") or not len(initial):
        raise ModelError(
            "initial takes each state's value by name, in the order of y, as in "
            f"{{'S': 990, 'I': 10}}, but got {initial!r}."
        )
    p = Problem(_name_of(f) if name is None else name)
    states = {key: _as_given(p, key, p.state(key, value), value) for key, value in initial.items()}
    start = [_typical(initial[key], x.numel()).ravel() for key, x in states.items()]
    y = _Input(stack([ca.vec(flat(each)) for each in states.values()]), np.concatenate(start))
    further, ranges = {}, {}
    for key, value in as_mapping(parameters, "parameters").items():
        symbol = _as_given(p, key, p.parameter(key, value), value)
        keys = list(value) if isinstance(value, Mapping) else None
        further[key] = _Input(symbol, _typical(value, symbol.numel()), keys)
    for key, bounds in as_mapping(controls, "controls").items():
        symbol = _as_given(p, key, p.control(key, bounds), *pair(bounds, "bounds"))
        ranges[key] = _range(bounds, symbol.shape)
        further[key] = _Input(symbol, ranges[key][0])

    call = call_for(f, list(further), next(iter(states)) if y.typical.size == 1 else None)
    points = _points(y, further, ranges)

    def on_numbers(t: float, state: Array, values: dict[str, Array]) -> Array:
        given = {key: further[key].given(each.copy()[()]) for key, each in values.items()}
        return np.array(_flat(call(f, np.float64(t), state.copy(), given)), dtype=float)

    try:
        given = {k: x.given(symbols_for(x.symbol, x.typical.shape)) for k, x in further.items()}
        result = call(Copier(f)(f), symbols_for(p.t, ()), symbols_for(y.symbol, (-1,)), given)
    except (Untraceable, Exception) as error:
        cause = error if isinstance(error, Exception) else None
        raise _failure(error, functools.partial(on_numbers, *points[0])) from cause
    labels = [
        key if x.numel() == 1 else f"{key}[{k}]"
        for key, x in states.items()
        for k in range(x.numel())
    ]
    rates = _as_rates(result, labels)
    symbols = [p.t, y.symbol, *(each.symbol for each in further.values())]
    _compare(ca.Function("rates", symbols, [rates]), on_numbers, points, labels)
    # Each state's symbols, in its own order, pick their rates out of those of y.
    p.dynamics({key: _picked(p[key], y.symbol, rates) for key in states})
    return p


def _as_given(p: Problem, name: str, symbol: ca.SX, *values: Any) -> ca.SX:
    """A problem puts labelled values in its own order, but `f` expects them in the user's."""
    import pandas as pd

    value = next((x for x in values if isinstance(x, Mapping | pd.Series | pd.DataFrame)), None)
    if value is None:
        return symbol
    value = as_pandas(value)
    numbered = type(value)(np.arange(value.size).reshape(value.shape), *value.axes)
    places = np.asarray(matched(p._statement, name, numbered), dtype=int).ravel()
    column = ca.vec(flat(symbol))[np.argsort(places).tolist()]
    return shaped(column, matrix_shape(value))


def _picked(symbols: ca.SX, among: ca.SX, values: ca.SX) -> ca.SX:
    places = {each.element_hash(): place for place, each in enumerate(among.elements())}
    chosen = values[[places[each.element_hash()] for each in symbols.elements()]]
    return ca.reshape(chosen, symbols.shape)


def _name_of(f: Any) -> str:
    name = getattr(f.func if isinstance(f, functools.partial) else f, "__name__", type(f).__name__)
    return name if name.isidentifier() else "problem"


def _typical(value: Any, size: int, otherwise: Any = 1.0) -> Array:
    """A declared value as numbers, with `otherwise` where it is free or infinite."""
    if isinstance(value, Mapping):
        value = [_typical(each, 1, np.nan) for each in value.values()]
    numbers = np.array(value.toarray() if scipy.sparse.issparse(value) else value, dtype=float)
    numbers = np.full(size, numbers.item()) if numbers.size < size else numbers
    return np.where(np.isfinite(numbers), numbers, otherwise)


def _range(bounds: Any, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Finite limits within a control's bounds."""
    (lower, upper), size = pair(bounds, "bounds"), shape[0] * shape[1]
    high = _typical(upper, size, np.nan).ravel()
    low = _typical(lower, size, np.nan).ravel()
    low = np.where(np.isnan(low), np.fmin(high - 1, 0), low)
    is_array = size > 1 or np.ndim(lower) or np.ndim(upper)
    own = shape if min(shape) > 1 else (size,) if is_array else ()
    return low.reshape(own), np.where(np.isnan(high), low + 1, high).reshape(own)


_Point = tuple[float, Array, dict[str, Array]]


def _points(
    y: _Input, further: dict[str, _Input], ranges: dict[str, tuple[Array, Array]]
) -> list[_Point]:
    """The start, and then points about it at which no state is zero."""
    random, points = np.random.default_rng(0), []
    size = np.abs(y.typical).max() or 1.0
    for k, t in enumerate(_TIMES):
        state, values = y.typical, {key: each.typical for key, each in further.items()}
        if k:
            state = random.uniform(0.2, 1, state.shape) * np.where(state == 0, size / 10, state)
            values = {key: x * random.uniform(0.8, 1, x.shape) for key, x in values.items()}
        values |= {key: random.uniform(*each) for key, each in ranges.items()}
        points.append((t, state, {key: np.asarray(each) for key, each in values.items()}))
    return points


def _flat(result: Any) -> list[Any]:
    if isinstance(result, list | tuple):
        return [number for part in result for number in _flat(part)]
    return list(np.asarray(result, dtype=object).flat)


def _as_rates(result: Any, labels: list[str]) -> ca.SX:
    try:
        rates = [expression_of(each) for each in _flat(result)]
    except TypeError:
        raise ModelError(
            f"f must return the rates as a list, a tuple or an array of real numbers, but "
            f"returned {result!r:.80}."
        ) from None
    if len(rates) != len(labels):
        raise ModelError(
            f"f returned {len(rates)} rates; expected {len(labels)}, for {listing(labels)}. "
            "Give initial a value for each entry of y, and call the argument for time t."
        )
    if np.isnan([float(each) for each in nodes_of(stack(rates), [ca.OP_CONST])]).any():
        raise ModelError(
            "The rates that f returned contain NaN. Check its data, and that every entry of an "
            "array from np.empty is filled in."
        )
    return stack(rates)


def _failure(error: BaseException, on_numbers: Callable[[], Array]) -> ModelError:
    """With the user's line at which it happened."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    lines = traceback.extract_tb(error.__traceback__)
    own = [line for frame, line in zip(frames, lines, strict=True) if COPIED in frame.f_globals]
    place = ""
    for line in own[-1:]:
        place = f", at line {line.lineno} of {line.filename}, in {line.name}"
    shown = f":\n\n    {own[-1].line}\n\n" if own and own[-1].line else ". "
    # NumPy reports a failure to store a symbol as an error of its own.
    if isinstance(cause := error.__cause__ or error, Untraceable):
        return ModelError(f"f cannot be followed in symbols{place}{shown}{cause}")
    try:
        on_numbers()
    except Exception as own_error:
        return ModelError(
            f"f fails on plain numbers too{place}{shown}{type(own_error).__name__}: {own_error}. "
            "It gets time, one flat array y of all that is in initial, and the parameters and "
            "controls as numbers or arrays; so write u, not u(t). For odeint's order, name the "
            "arguments as in f(y, t)."
        )
    return ModelError(
        f"f cannot be followed in symbols{place}{shown}{type(error).__name__}: {error}. Write this "
        "with arithmetic and NumPy's functions on dense arrays, such as np.where for a choice and "
        "np.interp for a table."
    )


def _compare(
    traced: ca.Function, on_numbers: Callable[..., Array], points: list[_Point], labels: list[str]
) -> None:
    compared, failure = 0, None
    for t, state, values in points:
        try:
            expected = on_numbers(t, state, values).reshape(len(labels))
        except Exception as error:  # The point may be outside the function's domain.
            failure = failure or error
            continue
        found = traced(t, state, *values.values()).full().ravel()
        is_finite = np.isfinite(expected)
        allowance = _CANCELLATION * np.abs(expected[is_finite]).max(initial=0)
        agrees = np.isclose(found, expected, rtol=_AGREEMENT, atol=allowance)
        for k in np.flatnonzero(is_finite & ~agrees)[:1]:
            raise ModelError(
                f"f gives {expected[k]:.9g} for the rate of {labels[k]!r} at t={t:g} on numbers, "
                f"but {found[k]:.9g} in symbols. It must depend on its arguments alone: not on "
                "random numbers, on earlier calls, or on the types of what it is given."
            )
        compared += 1
    if not compared:
        raise ModelError(f"f fails on plain numbers, with {failure!r}.") from failure
