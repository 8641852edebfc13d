"""A private copy of the user's function, and of all that it uses, which can take symbols.

An array from np.zeros holds only floats. So the copy runs the same code with other globals, in
which every library is behind a `_Library` and every array can hold symbols. Neither NumPy nor the
user's own objects are changed, and no source file is needed.
"""

from __future__ import annotations

import abc
import builtins
import contextlib
import functools
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from transcribe.importing.ode_symbols import Symbol, call, has_symbols, lifted

# The libraries whose functions may make arrays, or be given symbols.
_NUMERICAL = ("numpy", "scipy", "math")
_MADE_WITH_A_CLASS = ("__dict__", "__weakref__", "__slots__", "_abc_impl")
# A global of each copy, with the names copied so far. It also marks a frame as the user's.
COPIED = "__copied_for_symbols__"


class _FloatType(type):
    dtype = np.dtype(float)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float | Symbol)

    def __call__(cls, value: Any = 0.0) -> Any:
        return value.item() if has_symbols(value) else float(value)


class _Float(metaclass=_FloatType):
    """Takes the place of float, and leaves a symbol as it is."""


class _Library:
    """A module or a function, whose calls go through `call`."""

    def __init__(self, original: Any, copier: Copier) -> None:
        self.__original, self.__copier = original, copier

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.__original, name)
        if isinstance(self.__original, np.ufunc) and callable(member):
            return _Library(member, self.__copier)
        return self.__copier(member)

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        return call(self.__original, *arguments, **options)


class Copier:
    """Copies each object once, so that what was shared is shared among the copies."""

    def __init__(self, f: Any) -> None:
        while isinstance(f, functools.partial):
            f = f.func
        self._package = _package(getattr(f, "__module__", None))
        # By id. The original is kept too, or another object could get its id.
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._builtins = vars(builtins) | {"float": _Float, "__import__": self._import}

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._copies:
            self._keep(value, self._copy(value))
        return self._copies[id(value)][1]

    def _keep(self, value: Any, copied: Any) -> Any:
        """A copy is kept before it is filled, since its parts may lead back to it."""
        self._copies[id(value)] = value, copied
        return copied

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if value is float or value is np.float64:
            return _Float
        if kind is np.ndarray:
            return lifted(value.copy())
        if isinstance(value, types.ModuleType):
            is_wanted = _package(value.__name__) in _NUMERICAL or self._is_own(value.__name__)
            return _Library(value, self) if is_wanted else value
        if kind is types.FunctionType and self._is_own(value.__globals__.get("__name__")):
            return self._function(value)
        if kind is types.MethodType:
            return kind(self(value.__func__), self(value.__self__))
        if kind is functools.partial:
            return kind(self(value.func), *self(value.args), **self(value.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self(value.__func__))
        if kind is property:
            return kind(self(value.fget), self(value.fset))
        if kind is tuple:
            return kind(map(self, value))
        if kind is list:
            (items := self._keep(value, [])).extend(map(self, value))
            return items
        if kind is dict:
            (entries := self._keep(value, {})).update({k: self(x) for k, x in value.items()})
            return entries
        if kind is types.CellType:
            cell = self._keep(value, kind())
            with contextlib.suppress(ValueError):  # It is empty.
                cell.cell_contents = self(value.cell_contents)
            return cell
        if isinstance(value, type):
            return self._class(value) if self._is_plain_class(value) else value
        if kind is types.SimpleNamespace or self._is_plain_class(kind):
            return self._instance(value)
        if _package(kind.__module__) == "numba":
            return self(getattr(value, "py_func", None)) or value
        is_numerical = _package(getattr(value, "__module__", None)) in _NUMERICAL
        is_function = inspect.isroutine(value) or hasattr(value, "__wrapped__")
        return (
            _Library(value, self) if kind is np.ufunc or (is_numerical and is_function) else value
        )

    def _function(self, f: types.FunctionType) -> types.FunctionType:
        if id(f.__globals__) not in self._namespaces:
            own = {"__builtins__": self._builtins, COPIED: set()}
            self._namespaces[id(f.__globals__)] = f.__globals__ | own
        namespace = self._namespaces[id(f.__globals__)]
        # Only the globals that it names, as a notebook may hold much else.
        names = set(_names(f.__code__)) & f.__globals__.keys() - namespace[COPIED]
        namespace[COPIED] |= names
        namespace.update({name: self(f.__globals__[name]) for name in names})
        defaults, cells = self(f.__defaults__), self(f.__closure__)
        copied = types.FunctionType(f.__code__, namespace, f.__name__, defaults, cells)
        copied.__kwdefaults__ = self(f.__kwdefaults__)
        vars(self._keep(f, copied)).update(self(vars(f)))
        return copied

    def _instance(self, original: Any) -> Any:
        kind = self(type(original))
        copied = self._keep(
            original, kind() if kind is types.SimpleNamespace else object.__new__(kind)
        )
        state: Any = object.__getstate__(original)  # A pair of dicts if it has slots.
        for attributes in state if isinstance(state, tuple) else [state]:
            vars(copied).update({name: self(each) for name, each in (attributes or {}).items()})
        return copied

    def _class(self, original: type) -> type:
        """Without its slots, so that all attributes are kept in one way."""
        members = {
            name: member
            for name, member in vars(original).items()
            if name not in _MADE_WITH_A_CLASS and not inspect.ismemberdescriptor(member)
        }
        bases = tuple(map(self, original.__bases__))
        copied = self._keep(original, type(original)(original.__name__, bases, members))
        for name, member in members.items():
            setattr(copied, name, self(member))
        return copied

    def _is_plain_class(self, kind: type) -> bool:
        """Whether it is the user's, and copying it and its instances can have no other effect."""
        own = [each for each in kind.__mro__ if each not in (object, abc.ABC)]
        return bool(own) and all(
            type(each) in (type, abc.ABCMeta)
            and "__module__" in vars(each)
            and self._is_own(each.__module__)
            and vars(each).keys().isdisjoint({"__del__", "__init_subclass__"})
            for each in own
        )

    def _is_own(self, module: str | None) -> bool:
        """Whether it is the user's: in the package of `f`, or in none that is installed."""
        package = _package(module)
        if package in (self._package, "__main__"):
            return package not in _NUMERICAL
        if package in sys.stdlib_module_names or package in (*_NUMERICAL, "transcribe"):
            return False
        file = Path(getattr(sys.modules.get(package), "__file__", None) or "")
        is_installed = {"site-packages", "dist-packages"} & set(file.parts)
        return not (is_installed or file.is_relative_to(sysconfig.get_path("purelib")))

    def _import(self, *arguments: Any, **options: Any) -> Any:
        """For an import inside a function. Python's C code also imports through the running
        frame's builtins, but then takes the module from sys.modules."""
        return self(builtins.__import__(*arguments, **options))


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
