"""A law as plain data, so that a solution can keep it and any problem with its names can run it."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from transcribe.arrays import stack
from transcribe.errors import ModelError, listing
from transcribe.modelling.components import symbols_of
from transcribe.modelling.laws import has_tiers
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Control

_UNARY = """NEG INV SQ TWICE SQRT EXP EXPM1 LOG LOG1P SIN COS TAN ASIN ACOS ATAN SINH COSH TANH
ASINH ACOSH ATANH ERF ERFINV FABS SIGN FLOOR CEIL NOT"""
_BINARY = """ADD SUB MUL DIV POW CONSTPOW HYPOT ATAN2 FMIN FMAX FMOD REMAINDER COPYSIGN LT LE EQ NE
AND OR IF_ELSE_ZERO"""
# How many operands each takes. A file has their names, as CasADi may renumber them.
ARITIES = dict.fromkeys(_UNARY.split(), 1) | dict.fromkeys(_BINARY.split(), 2)
_CODES = {name: getattr(ca, f"OP_{name}") for name in ARITIES}
_NAMES = {code: name for name, code in _CODES.items()}


@dataclass(frozen=True)
class Rule:
    """The values are numbered: the `inputs`, which are labels; the `constants`; and then each of
    the `operations` on its `operands`. The `results` are those of the control's `labels`.

    A law that calls a table or another function has only that `function`, which no file keeps."""

    inputs: list[str]
    labels: list[str]
    has_tiers: bool
    constants: list[float]
    operations: list[str]
    operands: list[list[int]]
    results: list[int]
    function: ca.Function | None = None

    @classmethod
    def of(cls, model: Model, control: Control, law: ca.SX) -> Rule:
        labels = {symbol.element_hash(): label for label, symbol in _symbols(model).items()}
        symbols = ca.symvar(law)
        function = ca.Function("law", [stack(symbols)], [law])
        inputs = [labels[each.element_hash()] for each in symbols]
        fields = inputs, list(control.labels), has_tiers(model, law)
        steps = range(function.n_instructions())
        codes = [function.instruction_id(step) for step in steps]
        if not set(codes) <= {*_NAMES, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT}:
            return cls(*fields, [], [], [], [], function)
        rule, slots = cls(*fields, [], [], [], [0] * control.size), dict[int, int]()
        first = len(inputs) + codes.count(ca.OP_CONST)
        for step, code in enumerate(codes):
            sources, target = function.instruction_input(step), function.instruction_output(step)
            if code == ca.OP_OUTPUT:
                rule.results[target[1]] = slots[sources[0]]
            elif code == ca.OP_INPUT:
                slots[target[0]] = sources[1]
            elif code == ca.OP_CONST:
                slots[target[0]] = len(inputs) + len(rule.constants)
                rule.constants.append(function.instruction_constant(step))
            else:
                rule.operands.append([slots[each] for each in sources])
                slots[target[0]] = first + len(rule.operations)
                rule.operations.append(_NAMES[code])
        return rule

    def in_symbols_of(self, model: Model, control: Control) -> ca.SX:
        what, symbols = f"The law for {control.name!r}", _symbols(model)
        if missing := [each for each in self.inputs if each not in symbols]:
            raise ModelError(f"{what} needs {listing(missing)}, which this problem does not have.")
        if sorted(self.labels) != sorted(control.labels):
            raise ModelError(f"{what} gives {listing(self.labels)}, which are not its components.")
        values = [symbols[each] for each in self.inputs]
        if self.function is not None:
            results = self.function(stack(values)).elements()
        elif not self.results:
            raise ModelError(
                f"{what} calls a function, which its file could not keep. Give it again."
            )
        else:
            values += map(ca.SX, self.constants)
            for name, operands in zip(self.operations, self.operands, strict=True):
                build = ca.SX.binary if len(operands) == 2 else ca.SX.unary
                values.append(build(_CODES[name], *(values[each] for each in operands)))
            results = [values[each] for each in self.results]
        return stack([results[self.labels.index(each)] for each in control.labels])


def _symbols(model: Model) -> dict[str, ca.SX]:
    return {"t": model.t} | {
        label: symbol
        for item in model.statement.named
        for label, symbol in zip(item.labels, symbols_of([item]).elements(), strict=True)
    }
