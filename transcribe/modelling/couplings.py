"""The wide sums through which many states affect each other, as in a force of infection.

A contact matrix makes the model's derivatives dense, and their symbolic form then grows with the
cube of its size. Cut at each wide sum, the model is sparse local terms and constant matrices.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import casadi as ca
from scipy.sparse import csr_array

from transcribe.arrays import stack

# A sum of fewer terms is cheaper to leave in the expression.
_WIDE = 8
_SUMS = (ca.OP_ADD, ca.OP_SUB)


class Level(NamedTuple):
    """The symbols `sums` stand for `weights @ terms`, which use only earlier levels' sums."""

    sums: ca.SX
    weights: csr_array
    terms: ca.SX


def cut_at_wide_sums(expression: ca.SX) -> tuple[list[Level], ca.SX]:
    """The levels in order, and `expression` in terms of their sums."""
    graph = _Graph(expression)
    if ca.OP_CALL in graph.operations:
        return [], expression
    wide = {node: graph.terms_of(node) for node in graph.wide_sums()}
    needed = set(graph.results)
    for node in reversed(range(len(graph.operations))):
        if node in needed:
            needed.update(wide[node] if node in wide else graph.operands[node])

    depths: dict[int, int] = {}
    values: dict[int, ca.SX] = {}
    for node in sorted(needed):
        operands = wide[node] if node in wide else graph.operands[node]
        depths[node] = max((depths[each] for each in operands), default=0) + (node in wide)
        if node in wide:
            values[node] = ca.SX.sym("sum")
        elif depths[node]:
            build = ca.SX.binary if len(operands) == 2 else ca.SX.unary
            values[node] = build(graph.operations[node], *(values[each] for each in operands))
        else:
            values[node] = graph.values[node]

    levels = []
    for depth in range(1, max(depths.values(), default=0) + 1):
        sums = [node for node in wide if depths.get(node) == depth]
        levels.append(_level([(values[node], wide[node]) for node in sums], values))
    return levels, stack([values[node] for node in graph.results])


def _level(sums: list[tuple[ca.SX, dict[int, float]]], values: dict[int, ca.SX]) -> Level:
    numbers: dict[int, int] = {}
    entries = [
        (weight, row, numbers.setdefault(term, len(numbers)))
        for row, (_, terms) in enumerate(sums)
        for term, weight in terms.items()
    ]
    weights, *places = zip(*entries, strict=True)
    return Level(
        stack([symbol for symbol, _ in sums]),
        csr_array((weights, places)),
        stack([values[term] for term in numbers]),
    )


class _Graph:
    """An expression's operations, numbered so that each comes after its operands."""

    def __init__(self, expression: ca.SX) -> None:
        function = ca.Function("f", [], [expression], {"allow_free": True})
        self.values = function.instructions_sx().elements()
        self.operations = [function.instruction_id(node) for node in range(len(self.values))]
        self.operands: list[tuple[int, ...]] = []
        self.results: list[int] = []
        writer: dict[int, int] = {}
        for node, operation in enumerate(self.operations):
            is_leaf = operation in (ca.OP_CONST, ca.OP_PARAMETER)
            read = () if is_leaf else function.instruction_input(node)
            self.operands.append(tuple(writer[register] for register in read))
            if operation == ca.OP_OUTPUT:
                self.results += self.operands[-1]
            else:
                writer |= dict.fromkeys(function.instruction_output(node), node)
        uses = Counter(each for operands in self.operands for each in operands)
        self._partial = {
            each
            for node, operands in enumerate(self.operands)
            if self.operations[node] in _SUMS
            for each in operands
            if self.operations[each] in _SUMS and uses[each] == 1
        }

    def wide_sums(self) -> list[int]:
        widths: dict[int, int] = {}
        for node, operation in enumerate(self.operations):
            if operation in _SUMS:
                operands = self.operands[node]
                widths[node] = sum(widths[n] if n in self._partial else 1 for n in operands)
        return [n for n, width in widths.items() if width >= _WIDE and n not in self._partial]

    def terms_of(self, total: int) -> dict[int, float]:
        """The weight of each term, with its constant factor taken out."""
        terms: dict[int, float] = {}
        pending = [(total, 1.0)]
        while pending:
            node, weight = pending.pop()
            operation, operands = self.operations[node], self.operands[node]
            factors = [each for each in operands if self.operations[each] == ca.OP_CONST]
            if node == total or node in self._partial:
                sign = 1 if operation == ca.OP_ADD else -1
                pending += [(operands[0], weight), (operands[1], sign * weight)]
            elif operation == ca.OP_MUL and factors:
                other = operands[1] if factors[0] == operands[0] else operands[0]
                pending.append((other, weight * float(self.values[factors[0]])))
            else:
                terms[node] = terms.get(node, 0.0) + weight
        return terms
