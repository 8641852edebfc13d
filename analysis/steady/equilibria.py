"""A table of a model's equilibria, with their stability."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import null_space

from transcribe.analysis.steady.field import Field
from transcribe.analysis.steady.roots import Roots
from transcribe.arrays import Array
from transcribe.hints import Expression, Numbers
from transcribe.host import guest
from transcribe.modelling.problem import Problem

if TYPE_CHECKING:
    import pandas as pd

# Two roots this near, as a share of each state's size, are one. A double root is found no better.
_SAME = 1e-6
# Rounding moves a double root by a tenth of this share.
_DOUBT = 2e-7
# An eigenvalue under this share of the largest is zero.
NEUTRAL = 1e-9
# So many different roots with a zero eigenvalue are no coincidence, but a line or a surface.
_OF_A_FAMILY = 4


class _Equilibrium(NamedTuple):
    states: Array
    eigenvalues: Array
    is_stable: bool
    is_isolated: bool = True

    @property
    def is_neutral(self) -> bool:
        sizes = np.abs(self.eigenvalues)
        return not len(sizes) or bool(sizes.min() <= NEUTRAL * sizes.max())


@guest
def equilibria(
    problem: Problem,
    controls: Mapping[str, Expression] | None = None,
    *,
    parameters: Mapping[str, Numbers] | None = None,
) -> pd.DataFrame:
    """Search for the states at which nothing changes, and say which of them are stable.

    A state that starts at zero or above, and that the dynamics keep so, is not tried at negative
    values unless its bounds allow them. A total that the dynamics conserve keeps its initial value.
    Impulses and constraints play no part.

    Parameters
    ----------
    problem : Problem
        It needs no horizon and no objective.
    controls : dict, optional
        For each control, variable and signal in the rates: a constant, or an expression of states
        and parameters.
    parameters : dict, optional
        Values that replace the declared ones, by name.

    Returns
    -------
    pandas.DataFrame
        A row for each, with a column for each state. "eigenvalue" is the one with the largest real
        part, or in discrete time the largest modulus. "stable" is whether it attracts all states
        nearby. If it is not "isolated", it is the nearest to the start of a whole line or surface
        of them. A state that only counts, on which no rate depends, is NaN unless a total fixes it.

    Raises
    ------
    ModelError
        If a control has no value, or the rates depend on time or on the past.

    Warns
    -----
    UserWarning
        If the model has too many separate parts for every combination to be searched.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.Problem()
    >>> S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    >>> p.dynamics(S=0.1 * (1 - S) - S * I, I=S * I - 0.5 * I)
    >>> tr.analysis.equilibria(p)[["S", "I", "stable"]]
         S    I  stable
    0  1.0  0.0   False
    1  0.5  0.1    True
    """
    import pandas as pd

    field = Field(problem, controls, parameters, "equilibria")
    roots = Roots(field, _feeding_back(field))
    found = _with_families_merged(roots, [_linearised(roots, x) for x in _distinct(roots)])
    states = np.reshape(
        [_with_counters(roots, each.states) for each in found], (-1, field.model.nx)
    )
    leading = np.array([_leading(field, each.eigenvalues) for each in found], dtype=complex)
    verdicts = {
        "eigenvalue": leading if leading.imag.any() else leading.real,
        "stable": np.array([each.is_stable for each in found], bool),
        "isolated": np.array([each.is_isolated for each in found], bool),
    }
    return pd.concat([pd.DataFrame(states, columns=field.labels), pd.DataFrame(verdicts)], axis=1)


def growth_rates(field: Field, eigenvalues: Array) -> Array:
    """Negative for what dies out. The `eigenvalues` are those of the field's Jacobian."""
    return np.abs(1 + eigenvalues) - 1 if field.is_discrete else eigenvalues.real


def attracts(field: Field, eigenvalues: Array) -> bool:
    margin = NEUTRAL * np.abs(eigenvalues).max(initial=0)
    return bool(np.all(growth_rates(field, eigenvalues) < -margin))


def _leading(field: Field, eigenvalues: Array) -> complex:
    if not len(eigenvalues):
        return complex(field.is_discrete)
    leading = eigenvalues[np.argmax(growth_rates(field, eigenvalues))]
    return complex(leading.real + field.is_discrete, abs(leading.imag))


def _feeding_back(field: Field) -> Array:
    """All but the states that only count, such as deaths: those need not come to rest."""
    active = np.ones(field.model.nx, bool)
    while (fewer := field.behind(active)).sum() < active.sum():
        active = fewer
    return active if active.any() else ~active


def _distinct(roots: Roots) -> list[Array]:
    found, kept = roots.search(), list[Array]()
    for states in found:
        reach = _SAME * (np.abs(states) + roots.field.sizes)
        if not any(np.all(np.abs(states - other) <= reach) for other in kept):
            kept.append(states)
    # Those without disease come first, and then the others by how much they have.
    kept.sort(key=lambda x: (np.count_nonzero(x[roots.active]), *-x))
    is_empty = kept[0] == 0 if kept else []
    return sorted(kept, key=lambda x: (np.count_nonzero(x[roots.active]), x[is_empty].sum()))


def _linearised(roots: Roots, states: Array) -> _Equilibrium:
    """A root is known only so well. At a fold, that leaves the sign of an eigenvalue in doubt."""
    field = roots.field
    eigenvalues, *beside = (_eigenvalues(roots, states * (1 + x * _DOUBT)) for x in (0, 1, -1))
    is_stable = all(attracts(field, each) for each in (eigenvalues, *beside))
    return _Equilibrium(states, eigenvalues, is_stable)


def _eigenvalues(roots: Roots, states: Array) -> Array:
    """Within the conserved totals, which no disturbance of the model itself can change."""
    field, active, sizes = roots.field, roots.active, roots.field.sizes[roots.active]
    slopes = field.from_above(lambda x: field(x)[1], states)
    slopes = slopes[np.ix_(active, active)] * sizes / sizes[:, None]
    if not np.isfinite(slopes).all():
        return np.array([np.nan])
    weights = roots.weights[:, active] * sizes
    basis = null_space(weights) if len(weights) else np.eye(len(sizes))
    return np.linalg.eigvals(basis.T @ slopes @ basis)


def _with_families_merged(roots: Roots, found: list[_Equilibrium]) -> list[_Equilibrium]:
    def distance(each: _Equilibrium) -> float:
        return float(np.linalg.norm(each.states - roots.start))

    def are_joined(first: Array, second: Array) -> bool:
        is_alike = np.array_equal(first == 0, second == 0)
        return is_alike or bool(roots.are_roots((first + second)[None] / 2)[0])

    families: list[list[_Equilibrium]] = []
    for each in sorted((x for x in found if x.is_neutral), key=distance):
        own = next((x for x in families if are_joined(x[0].states, each.states)), None)
        if own is None:
            families.append(own := [])
        own.append(each)
    large = [family for family in families if len(family) >= _OF_A_FAMILY]
    members = {id(each) for family in large for each in family}
    nearest = [family[0]._replace(is_stable=False, is_isolated=False) for family in large]
    return nearest + [each for each in found if id(each) not in members]


def _with_counters(roots: Roots, states: Array) -> Array:
    """One that has stopped, and is the only unknown in a conserved total, has a value."""
    field, states = roots.field, np.where(roots.active, states, np.nan)
    for counter in np.flatnonzero(~roots.active):
        among = roots.active | (np.arange(len(states)) == counter)
        place = int(among[:counter].sum())
        weights = field.conserved(among)
        if len(weights) and (total := weights[np.argmax(np.abs(weights[:, place]))])[place]:
            others = np.delete(total, place) @ (states - roots.start)[roots.active]
            states[counter] = field.case.initial[counter] - others / total[place]
    return states
