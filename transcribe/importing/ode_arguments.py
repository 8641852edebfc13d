"""Which argument of a right-hand side gets time, the states, and each parameter and control."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter
from typing import Any, NamedTuple

from transcribe.errors import ModelError, listing

_TIMES = ("t", "time", "times", "tt", "ts")
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
# Two names this similar, by difflib's ratio, are taken for spellings of one.
_ALIKE = 0.8


class Call(NamedTuple):
    """`further` has the names that go by position, and the argument itself where its default
    does."""

    is_time_first: bool
    further: list[str | Parameter]
    keywords: list[str]

    def __call__(self, f: Callable[..., Any], t: Any, y: Any, values: Mapping[str, Any]) -> Any:
        first = (t, y) if self.is_time_first else (y, t)
        further = [values[each] if isinstance(each, str) else each.default for each in self.further]
        return f(*first, *further, **{name: values[name] for name in self.keywords})


def call_for(f: Callable[..., Any], names: Sequence[str], lone_state: str | None) -> Call:
    """`names` are the parameters and then the controls. `lone_state` is the name of the only state,
    if it is a scalar."""
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        return Call(True, list(names), [])
    arguments = signature.parameters.values()
    kinds = {each.kind for each in arguments}
    positional = [each for each in arguments if each.kind in _POSITIONAL]
    shown = f"f({', '.join(signature.parameters)})"
    if len(positional) < 2 and Parameter.VAR_POSITIONAL not in kinds:
        raise ModelError(
            f"Expected a function f(t, y, ...) of time and the states, but got {shown}."
        )
    is_time_first = _is_time_first([each.name for each in positional[:2]], lone_state, shown)

    slots = positional[2:]
    only_named = [each for each in arguments if each.kind == Parameter.KEYWORD_ONLY]
    known = {each.name for each in (*slots, *only_named)}
    unfilled = [
        x.name for x in (*slots, *only_named) if x.default is x.empty and x.name not in names
    ]
    takes_any = Parameter.VAR_KEYWORD in kinds and Parameter.VAR_POSITIONAL not in kinds

    def mismatch(reason: str) -> ModelError:
        return ModelError(
            f"The parameters and controls ({listing(names) or 'none'}) do not fit {shown}: "
            f"{reason}. Name each as its argument is named. If f takes several in one argument, "
            "wrap it, as in lambda t, y, a, b: f(t, y, (a, b))."
        )

    further: list[str | Parameter]
    if known.issuperset(names) or (takes_any and not unfilled):
        # Keywords reach the right argument through a decorator too, but not every one takes them.
        last = max((k for k, each in enumerate(slots) if each.name in names), default=-1)
        further = [each.name if each.name in names else each for each in slots[: last + 1]]
        keywords = [name for name in names if name not in further]
    else:
        keywords = [each.name for each in only_named if each.name in names]
        ordered = [name for name in names if name not in keywords]
        if len(ordered) > len(slots) and Parameter.VAR_POSITIONAL not in kinds:
            raise mismatch(f"it has no argument {listing(x for x in names if x not in known)}")
        if doubt := _doubt(ordered, slots):
            raise mismatch(doubt)
        filled = {each.name for each in slots[: len(ordered)]}
        further, unfilled = list(ordered), [name for name in unfilled if name not in filled]
    if unfilled:
        raise mismatch(f"nothing is left for {listing(unfilled)}")
    return Call(is_time_first, further, keywords)


def _is_time_first(first_two: list[str], lone_state: str | None, shown: str) -> bool:
    """odeint has f(y, t). With several states the wrong order fails, but with one it would pass."""
    are_times = [name.strip("_").lower() in _TIMES for name in first_two]
    if any(are_times):
        return are_times[0]
    if lone_state and len(first_two) == 2:
        first, second = first_two
        if first == lone_state or not (first.startswith("_") or second in ("y", lone_state)):
            raise ModelError(
                f"It is not clear which argument of {shown} is time. Call it t, as in f(t, y) for "
                "solve_ivp or f(y, t) for odeint."
            )
    return True


def _doubt(names: Sequence[str], slots: Sequence[Parameter]) -> str | None:
    """Why matching by position might swap two of them."""
    own = [each.name for each in slots]
    for name, slot in zip(names, slots, strict=False):
        if name == slot.name:
            continue
        others = [each for each in own if each != slot.name and each not in names]
        meant = [] if _are_alike(name, slot.name) else [x for x in others if _are_alike(name, x)]
        if name in own or slot.name in names or meant:
            return f"by position {name!r} would go to {slot.name!r}, which the names contradict"
        if slot.default is not slot.empty and len(names) < len(slots) and set(names) & set(own):
            return f"it has no argument {name!r}"
    return None


def _are_alike(first: str, second: str) -> bool:
    first, second = first.lower(), second.lower()
    is_short_form = first.startswith(second) or second.startswith(first)
    return is_short_form or difflib.SequenceMatcher(None, first, second).ratio() >= _ALIKE
