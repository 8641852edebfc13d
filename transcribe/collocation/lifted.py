"""A kernel cut at its wide sums, so that its derivatives are never formed as matrices.

A *lifted point* has the sums and then the kernel's inputs. The `local` kernel of such a point gives
the sums' terms and then the outputs, and its derivatives are sparse.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.sparse import csc_array, csr_array

from transcribe.arrays import Array, Batch, as_casadi, finite, nonzeros, remembered, stack
from transcribe.collocation.kernels import Derivative, Kernel, node_kernel
from transcribe.modelling.couplings import cut_at_wide_sums
from transcribe.modelling.model import Model

# A matrix with a larger share of non-zeros is quicker to multiply as a dense one.
_DENSE = 0.03
# With fewer states than this, symbolic derivatives are quick anyway.
_MANY_STATES = 60
# And so they are with fewer others affecting each.
_MANY_NEIGHBOURS = 6


class Lifted:
    """`count` is the number of sums, and `function` maps the kernel's arguments to its outputs and
    the lifted point."""

    def __init__(self, kernel: Kernel) -> None:
        levels, outputs = cut_at_wide_sums(kernel.outputs)
        self.kernel, self.levels = kernel, levels
        sums, terms = [each.sums for each in levels], [each.terms for each in levels]
        self.count = sum(each.numel() for each in sums)
        self.local = Kernel(
            stack([*sums, kernel.inputs]),
            kernel.data,
            kernel.parameters,
            stack([*terms, outputs]),
            self.count + kernel.moving,
        )
        shared = [kernel.inputs, kernel.data, kernel.parameters]
        arguments = [ca.MX.sym("argument", each.numel()) for each in shared]
        found: list[ca.MX] = []
        for depth, level in enumerate(levels):
            of_level = ca.Function("terms", shared + sums[:depth], [level.terms])
            found.append(as_casadi(level.weights) @ of_level(*arguments, *found))
        results = ca.Function("outputs", shared + sums, [outputs])(*arguments, *found)
        self.function = ca.Function("node", arguments, [results, ca.vcat([*found, arguments[0]])])

    @cached_property
    def points(self) -> Batch:
        *inputs, parameters = self.function.mx_in()
        return Batch(inputs, parameters, [self.function(*inputs, parameters)[1]])


class Chain:
    """Products with a lifted kernel's Jacobian. Each takes the non-zeros of the local Jacobian at
    one point, as `slopes` gives them, and works on one column a direction."""

    def __init__(self, lifted: Lifted) -> None:
        local, self.outputs = lifted.local, lifted.kernel.output_size
        self._jacobian = local.jacobian
        self._order = np.lexsort((local.jacobian.columns, local.jacobian.rows))
        rows, columns = local.jacobian.rows[self._order], local.jacobian.columns[self._order]
        self._weights, self._sums, self._blocks = [], [], []
        first = start = 0
        for level in [*lifted.levels, None]:
            stop = first + (lifted.kernel.output_size if level is None else level.terms.numel())
            starts = np.searchsorted(rows, np.arange(first, stop + 1))
            own = slice(starts[0], starts[-1])
            parts = (np.zeros(own.stop - own.start), columns[own], starts - starts[0])
            forward = csr_array(parts, shape=(stop - first, local.input_size))
            self._blocks.append((own, forward, csc_array(parts, shape=forward.shape[::-1])))
            if level is not None:
                weights = level.weights
                is_dense = weights.nnz > _DENSE * np.prod(weights.shape)
                self._weights.append(weights.toarray() if is_dense else weights)
                self._sums.append(slice(start, start + weights.shape[0]))
                start += weights.shape[0]
            first = stop

    def slopes(self, points: Array, data: Array, parameters: Array) -> Array:
        (values,) = self._jacobian.evaluate(points, data, parameters)
        return finite(values[:, self._order])

    def forward(self, slopes: Array, changes: Array) -> Array:
        """The outputs' changes. Those of the sums are written into `changes` of the point."""
        for (own, matrix, _), weights, sums in zip(
            self._blocks, self._weights, self._sums, strict=False
        ):
            matrix.data = slopes[own]
            changes[sums] = weights @ (matrix @ changes)
        own, matrix, _ = self._blocks[-1]
        matrix.data = slopes[own]
        return matrix @ changes

    def backward(self, slopes: Array, prices: Array) -> tuple[Array, list[Array]]:
        """From the outputs' prices to those of the point, and of all the local kernel's outputs."""
        own, _, matrix = self._blocks[-1]
        matrix.data = slopes[own]
        total, of_outputs = matrix @ prices, [prices]
        for level in reversed(range(len(self._sums))):
            own, _, matrix = self._blocks[level]
            matrix.data = slopes[own]
            of_outputs.insert(0, self._weights[level].T @ total[self._sums[level]])
            total += matrix @ of_outputs[0]
        return total, of_outputs


class FirstOrder(Kernel):
    """A kernel of matrix expressions that keeps the rest of its derivatives to itself: it shows no
    Hessian, and the Jacobian only of the outputs from `first_shown` on."""

    def __init__(
        self,
        build: Callable[[ca.MX, ca.MX, ca.MX], ca.MX],
        sizes: tuple[int, int, int],
        moving: int,
        first_shown: int,
    ) -> None:
        self._moving, self._first_shown = ca.MX.sym("moving", moving), first_shown
        inputs = ca.vertcat(self._moving, ca.MX.sym("fixed", sizes[0] - moving))
        data, parameters = ca.MX.sym("data", sizes[1]), ca.MX.sym("parameters", sizes[2])
        super().__init__(inputs, data, parameters, build(inputs, data, parameters), moving)

    @cached_property
    def jacobian(self) -> Derivative:
        shown = self.outputs[self._first_shown :, 0]
        values, rows, columns = nonzeros(ca.jacobian(shown, self._moving))
        evaluate = Batch([self.inputs, self.data], self.parameters, [values])
        return Derivative(evaluate, rows + self._first_shown, columns)

    @cached_property
    def hessian(self) -> Derivative:
        return Derivative(self._weighted([ca.MX(0, 1)]), *np.zeros((2, 0), dtype=int))


@remembered
def lifted_node(model: Model) -> Lifted:
    return Lifted(node_kernel(model))


def first_order_node(model: Model, first_shown: int) -> FirstOrder:
    lifted = lifted_node(model)
    kernel, function = lifted.kernel, lifted.function
    sizes = kernel.input_size, kernel.data.numel(), kernel.parameters.numel()
    return FirstOrder(lambda *given: function(*given)[0], sizes, kernel.moving, first_shown)


@remembered
def couplings(model: Model) -> int:
    """The number of pairs of states in which one changes the other's rate."""
    return int(ca.jacobian_sparsity(model.rates, model.x).nnz())


def is_densely_coupled(model: Model) -> bool:
    return model.nx >= _MANY_STATES and couplings(model) >= _MANY_NEIGHBOURS * model.nx


@remembered
def node_slopes(model: Model) -> Derivative:
    """The node kernel's Jacobian, by whichever way is quicker to build."""
    kernel = first_order_node(model, 0) if is_densely_coupled(model) else node_kernel(model)
    return kernel.jacobian
