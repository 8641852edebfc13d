"""Decoders of a file's JSON. Each raises an error for a value of any other type."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from transcribe.arrays import Array

Decode = Callable[[Any], Any]

# JSON has no such numbers, so they are written as these words. Versions 1 and 2 left them bare.
NON_FINITE = {"inf": "Infinity", "-inf": "-Infinity", "nan": "NaN"}


def require(holds: Any) -> None:
    if not holds:
        raise ValueError("the record is damaged")


def of_type(*kinds: type) -> Decode:
    def decode(value: Any) -> Any:
        require(type(value) in kinds)
        return value

    return decode


text, flag, count = of_type(str), of_type(bool), of_type(int)


def number(value: Any) -> float:
    return float(value if value in NON_FINITE.values() else of_type(int, float)(value))


def optional(decode: Decode) -> Decode:
    return lambda value: None if value is None else decode(value)


def list_of(decode: Decode) -> Decode:
    return lambda values: [decode(each) for each in of_type(list)(values)]


def by_name(decode: Decode) -> Decode:
    return lambda values: {name: decode(each) for name, each in of_type(dict)(values).items()}


def built(build: Callable[..., Any], **fields: Decode) -> Decode:
    """An unknown field is a KeyError, and one that is missing a TypeError."""
    return lambda values: build(
        **{name: fields[name](each) for name, each in of_type(dict)(values).items()}
    )


def array_of(kind: str, read_array: Callable[[str], Array]) -> Decode:
    """`kind` is NumPy's letter for the type of its entries."""

    def decode(name: Any) -> Array:
        values = read_array(text(name))
        require(values.dtype.kind == kind)
        return values

    return decode
