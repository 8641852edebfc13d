"""Prove that a problem is convex, so that its one local optimum is the best."""

from __future__ import annotations

from collections.abc import Container

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, nonzeros, rows, stack, used
from transcribe.modelling.components import symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import are_rough
from transcribe.trajectory.trajectory import Trajectory

# An eigenvalue that is negative by less than this share of the largest is a zero, rounded.
_ROUNDING = 1e-12


def is_convex(found: Trajectory) -> bool:
    """It is so if its times are fixed, its equations linear, and all else a convex quadratic.
    Coefficients that vary with time are read at the points of `found`."""
    model, boundary = found.model, found.model.boundary
    running, ends = stack([model.x, model.u, model.v]), boundary.inputs
    pasts = [x for _, delay in model.statement.delays for x in (delay.of, delay.history)]
    sources = stack([each for each in pasts if isinstance(each, ca.SX)])
    if model.optional or model.events.free.any() or any(each.levels for each in model.controls):
        return False
    # The first test is quick, and spares a large nonlinear model its Jacobian.
    flows = stack([model.rates, sources])
    if not ca.is_linear(flows, running) or _curved(flows, running).any():
        return False
    # An integral of a curved term must only ever count against the cost or a limit.
    curved = rows(model.q, np.flatnonzero(_curved(model.integrands, running)))
    slopes, outputs, _ = nonzeros(ca.jacobian(boundary.outputs, curved))
    is_equal = np.append(False, boundary.equal)
    if depends(slopes, ends).any() or is_equal[outputs].any():
        return False
    at_ends = found.boundary_inputs()[None], found.timeline.boundary_lines()[None], found.case.p
    if np.any(Batch([ends, boundary.data], model.p, [slopes])(*at_ends)[0] < 0):
        return False
    terms = stack([model.running_cost, model.integrands, model.limits.residual])
    point, constants = [model.x, model.u, model.t, model.s], stack([model.v, model.p])
    return _are_convex(
        terms,
        np.append(np.zeros(1 + model.nq, dtype=bool), model.limits.equal),
        running,
        [*point, constants],
        (*found.sample((0.0, 0.5, 1.0)), found.constants),
    ) and _are_convex(boundary.outputs, is_equal, ends, [ends, boundary.data, model.p], at_ends)


def has_fixed_curvature(model: Model, names: Container[str]) -> bool:
    """Whether a convex problem stays so for all values of these parameters."""
    varied = symbols_of(each for each in model.statement.parameters if each.name in names)
    terms = stack([model.running_terms, model.boundary.outputs])
    unknowns = stack([model.x, model.u, model.boundary.inputs])
    weights = ca.SX.sym("weights", terms.numel())
    curvatures = nonzeros(ca.hessian(ca.dot(weights, terms), unknowns)[0])[0]
    prices = nonzeros(ca.jacobian(model.boundary.outputs, model.q))[0]
    return not depends(stack([curvatures, prices]), varied).any()


def _curved(terms: ca.SX, symbols: ca.SX) -> Array:
    """The rows that are not known to be linear."""
    slopes, places, _ = nonzeros(ca.jacobian(terms, symbols))
    is_curved = np.isin(np.arange(terms.numel()), places[depends(slopes, symbols)])
    return is_curved | depends(terms, rows(symbols, np.flatnonzero(are_rough(symbols, terms))))


def _are_convex(
    terms: ca.SX, is_equal: Array, symbols: ca.SX, inputs: list[ca.SX], values: tuple[Array, ...]
) -> bool:
    """The terms are functions of the `inputs`, which have these `values`."""
    is_curved = _curved(terms, symbols)
    if are_rough(symbols, terms).any() or is_equal[is_curved].any():
        return False
    for term in rows(terms, np.flatnonzero(is_curved)).elements():
        own = rows(symbols, np.flatnonzero(used(symbols, term)))
        hessian = stack([ca.vec(ca.hessian(term, own)[0])])
        if depends(hessian, symbols).any():
            return False
        entries = np.unique(Batch(inputs[:-1], inputs[-1], [hessian])(*values)[0], axis=0)
        if not np.isfinite(entries).all():
            return False
        eigenvalues = np.linalg.eigvalsh(entries.reshape(-1, own.numel(), own.numel()))
        if np.any(eigenvalues[:, 0] < -_ROUNDING * eigenvalues[:, -1]):
            return False
    return True
