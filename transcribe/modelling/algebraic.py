"""Which equalities determine the algebraic variables."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from transcribe.arrays import Array, Batch, nonzeros, rows, stack
from transcribe.errors import ModelError, listing
from transcribe.modelling.components import labels_of, spread
from transcribe.modelling.terms import Terms

# A Jacobian that is singular at this many random points is so everywhere.
_PROBES = 3
# It is singular if, with rows and columns of one size, its condition number is above this.
_SINGULAR = 1e13
# From a start of the right size, this many of Newton's steps come near a root.
_NEWTON_STEPS = 6
# A Jacobian with more entries than this takes too long to factor in symbols.
_MOST_ENTRIES = 1000


def algebraic_places(model: Terms) -> Array:
    """Where they are among the controls."""
    return np.flatnonzero(spread(model.controls, lambda each: each.kind == "algebraic", bool))


def defining_rows(model: Terms) -> Array:
    """A row of `path` for each algebraic variable. Any other equality is a constraint."""
    if not len(places := algebraic_places(model)):
        return places
    is_equation = spread(
        model.path_constraints,
        lambda each: each.equal & (each.during is None and each.name not in model.soft_constraints),
        bool,
    )
    candidates, unknowns = np.flatnonzero(is_equation), rows(model.u, places)
    _, *pattern = nonzeros(ca.jacobian(rows(model.path, candidates), unknowns))
    graph = csr_array((np.ones(len(pattern[0])), pattern), shape=(len(candidates), len(places)))
    matched = maximum_bipartite_matching(graph, perm_type="row")
    labels = np.array(labels_of(model.controls))[places]
    if np.any(matched < 0):
        raise _undetermined(
            labels[matched < 0], "no equality that holds at all times is left for it"
        )
    if _is_singular(ca.jacobian(rows(model.path, candidates[matched]), unknowns)):
        raise _undetermined(labels, "their equations cannot be solved for them")
    return candidates[matched]


def with_roots(model: Terms, equations: ca.SX) -> ca.SX:
    """The controls, with each algebraic variable moved by Newton's steps. It then is the root if
    the equations are linear in those, and near one otherwise."""
    places = algebraic_places(model)
    jacobian = ca.jacobian(equations, unknowns := rows(model.u, places))
    if not 0 < jacobian.nnz() <= _MOST_ENTRIES:
        return model.u
    step, roots = unknowns - ca.solve(jacobian, equations), unknowns
    for _ in range(_NEWTON_STEPS if ca.depends_on(jacobian, unknowns) else 1):
        roots = ca.substitute(step, unknowns, roots)
    return ca.substitute(model.u, unknowns, roots)


def _undetermined(labels: Array, reason: str) -> ModelError:
    return ModelError(
        f"Nothing determines the algebraic variable {listing(labels.tolist())}: {reason}. Each "
        "needs a p.subject_to(... == ...) in which it appears. An equation on the states alone has "
        "an index above one: differentiate it along the rates until the variable appears."
    )


def _is_singular(jacobian: ca.SX) -> bool:
    symbols = stack(ca.symvar(jacobian))
    probes = np.random.default_rng(0).uniform(0.1, 0.9, (_PROBES, symbols.numel()))
    (values,) = Batch([symbols], ca.SX(0, 1), [jacobian])(probes, np.zeros(0))
    matrices = values.reshape(_PROBES, *jacobian.shape)
    for axis in (1, 2):
        sizes = np.abs(matrices).max(axis=axis, keepdims=True)
        matrices = matrices / np.where(sizes > 0, sizes, 1.0)
    return bool(np.isfinite(matrices).all() and np.all(np.linalg.cond(matrices) > _SINGULAR))
