"""A CasADi function on thousands of points, one operation at a time.

CasADi goes through all its instructions for each point. NumPy can instead do each instruction for
all points, which is several times quicker, and does only once what the points have in common.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch
from transcribe.host import checkpoint

_IN_NUMPY: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_INV: np.reciprocal,
    ca.OP_SQ: np.square,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_SQRT: np.sqrt,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh,
    ca.OP_FABS: np.abs,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_LT: lambda a, b: 1.0 * (a < b),
    ca.OP_LE: lambda a, b: 1.0 * (a <= b),
    ca.OP_FLOOR: np.floor,
    ca.OP_EQ: lambda a, b: 1.0 * (a == b),
    ca.OP_AND: lambda a, b: 1.0 * np.logical_and(a, b),
    ca.OP_OR: lambda a, b: 1.0 * np.logical_or(a, b),
    ca.OP_SIGN: np.sign,
    ca.OP_NOT: lambda a: 1.0 * (a == 0),
    ca.OP_IF_ELSE_ZERO: lambda a, b: np.where(a == 0, 0.0, b),
}
# With fewer points than this, NumPy's time for each call outweighs its speed.
_MANY = 500


class Vectorised(Batch):
    """CasADi still serves a few points, and a function with any operation that is not listed."""

    def __init__(self, inputs: Sequence[ca.SX], shared: ca.SX, outputs: Sequence[ca.SX]) -> None:
        super().__init__(inputs, shared, outputs)
        function, self._program = self.function, list[tuple[int, Any, Any]]()
        for number in range(function.n_instructions()):
            code = function.instruction_id(number)
            if code not in (*_IN_NUMPY, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT):
                self._program.clear()
                break
            read = (
                function.instruction_constant if code == ca.OP_CONST else function.instruction_input
            )
            self._program.append((code, read(number), function.instruction_output(number)))

    def __call__(self, *arguments: Array) -> Any:
        count = len(arguments[0])
        if count < _MANY or not self._program:
            return super().__call__(*arguments)
        columns = [np.ascontiguousarray(each.T, dtype=float) for each in arguments]
        return self._pack(each.T for each in self._in_numpy(columns, count))

    def by_columns(self, *arguments: Array) -> Any:
        """With a column for each point, in the arguments and the results. A point's values do not
        depend on how many others there are."""
        count = arguments[0].shape[1]
        if self._program:
            return self._pack(self._in_numpy(arguments, count))
        # CasADi builds a function for each number of points, so only a few numbers are used.
        padding = (0, (1 << (count - 1).bit_length()) - count), (0, 0)
        padded = [np.pad(each.T, padding) for each in arguments[:-1]]
        return self._pack(each[:count].T for each in super().__call__(*padded, arguments[-1]))

    def _in_numpy(self, columns: Sequence[Array], count: int) -> list[Array]:
        checkpoint()
        results, work = [np.empty((size, count)) for size in self._output_sizes], dict[int, Any]()
        with np.errstate(all="ignore"):
            for code, sources, targets in self._program:
                if code == ca.OP_OUTPUT:
                    results[targets[0]][targets[1]] = work[sources[0]]
                elif code == ca.OP_INPUT:
                    work[targets[0]] = columns[sources[0]][sources[1]]
                elif code == ca.OP_CONST:
                    work[targets[0]] = np.float64(sources)
                else:
                    work[targets[0]] = _IN_NUMPY[code](*[work[each] for each in sources])
        return results
