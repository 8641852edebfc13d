"""The basic reproduction number, by the next-generation matrix.

The method and its assumptions are those of van den Driessche and Watmough, "Reproduction numbers
and sub-threshold endemic equilibria for compartmental models of disease transmission".
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
import scipy.linalg

from transcribe.analysis.size import is_short
from transcribe.analysis.steady.disease_free import DiseaseFree
from transcribe.analysis.steady.equilibria import attracts
from transcribe.analysis.steady.field import Field
from transcribe.analysis.steady.omissions import check_transmission
from transcribe.analysis.steady.split import Split
from transcribe.arrays import Array, Batch, rows, stack, used
from transcribe.errors import ModelError, listing
from transcribe.hints import Expression, Numbers
from transcribe.host import guest, warn
from transcribe.modelling.components import labels_of
from transcribe.modelling.problem import Problem

if TYPE_CHECKING:
    import pandas as pd
    import sympy

# Two eigenvalues this near, as a share, are one that is repeated.
_REPEATED = 1e-8
# The relative step of a central difference, which leaves an error near its square.
_STEP = 1e-5
# With more infected compartments, no formula is short, and none is sought.
_MOST_INFECTED = 12


class ReproductionNumber(float):
    """R0 as a float, with its formula and its elasticities, as `reproduction_number` returns it.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.Problem()
    >>> S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    >>> p.flow("S", "I", p.parameter("beta", 0.3) * S * I)
    >>> p.flow("I", None, p.parameter("gamma", 0.1) * I)
    >>> R0 = tr.analysis.reproduction_number(p, ["I"])
    >>> round(R0, 6), R0 > 1
    (3.0, True)
    """

    _split: Split
    _state: DiseaseFree

    @property
    @guest
    def formula(self) -> sympy.Expr | None:
        """R0 in the problem's parameters; or None if no formula is short.

        A state's symbol in it stands for its value in `disease_free`.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> new = {"y": p["beta"] * p["x"] * p["y"] / (p["x"] + p["y"])}
        >>> tr.analysis.reproduction_number(p, ["y"], new, {"u1": 0, "u2": p["b2"]}).formula
        beta/(b2 + gamma)
        """
        return self._written and self._written[0]

    @property
    @guest
    def elasticities(self) -> pd.Series:
        """For each parameter on which it depends, (θ/R0)·∂R0/∂θ: its normalised sensitivity.

        This includes the parameter's effect on the state without disease. It is NaN if the least
        change leaves no such state, as when births no longer balance deaths.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> new = {"y": p["beta"] * p["x"] * p["y"] / (p["x"] + p["y"])}
        >>> R0 = tr.analysis.reproduction_number(p, ["y"], new, {"u1": 0, "u2": 0})
        >>> R0.elasticities.round(6).to_dict()
        {'beta': 1.0, 'gamma': -1.0}
        """
        import pandas as pd

        found, is_relevant = _elasticities(self._split, self._state, float(self))
        parameters = self._split.field.model.statement.parameters
        index = pd.Index(labels_of(parameters), name="parameter")
        table = pd.Series(found, index, name="elasticity")[is_relevant]
        return table[[x for each in parameters for x in each.labels_by_rows if x in table]]

    @property
    def matrix(self) -> pd.DataFrame:
        """F·V⁻¹: the new infections in each row's compartment, from one in each column's.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> new = {"y": p["beta"] * p["x"] * p["y"] / (p["x"] + p["y"])}
        >>> tr.analysis.reproduction_number(p, ["y"], new, {"u1": 0, "u2": 0}).matrix
              y
        y  0.44
        """
        import pandas as pd

        labels = self._split.labels
        return pd.DataFrame(_next_generation(self._split, self._state), labels, labels)

    @property
    def disease_free(self) -> pd.Series:
        """The state at which it is taken. One on which infection does not depend is left out.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> new = {"y": p["beta"] * p["x"] * p["y"] / (p["x"] + p["y"])}
        >>> R0 = tr.analysis.reproduction_number(p, ["y"], new, {"u1": 0, "u2": 0})
        >>> R0.disease_free.to_dict()
        {'x': 250.0, 'y': 0.0}
        """
        import pandas as pd

        split = self._split
        matters = split.infected | split.field.behind(split.infected)
        return pd.Series(self._state.states, split.field.labels)[matters]

    @cached_property
    def _written(self) -> tuple[sympy.Expr, str] | None:
        split = self._split
        if split.infected.sum() > _MOST_INFECTED or not is_short([split.field.rates]):
            return None
        from transcribe.analysis.symbolic.next_generation import written

        return written(split, self._state, float(self))

    def _repr_latex_(self) -> str:
        formula = (
            f"{self._written[1]} = " if self._written and self._written[0].free_symbols else ""
        )
        return rf"$\displaystyle R_0 = {formula}{self:.6g}$"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a file has the number alone."""
        return float, (float(self),)


@guest
def reproduction_number(
    problem: Problem,
    infected: Collection[str],
    new: Mapping[str, Expression] | None = None,
    controls: Mapping[str, Expression] | None = None,
    *,
    parameters: Mapping[str, Numbers] | None = None,
    at: Mapping[str, Numbers] | None = None,
) -> ReproductionNumber:
    """R0: the spectral radius of the next-generation matrix, at the state without disease.

    That state is where the uninfected settle from their initial values, once the infected are put
    back among the susceptible. So without births, those who are immune at the start stay so.

    Parameters
    ----------
    problem : Problem
        It needs no horizon and no objective. Impulses and constraints play no part.
    infected : collection of str
        Every state, or component, from which someone can become infectious without a new infection.
    new : dict, optional
        By infected state, the term of its rate that is new infections. By default, each
        `Problem.flow` that leads into it from an uninfected state or, unless it is shedding, from
        the outside.
    controls : dict, optional
        For each control, variable and signal in the rates: a constant, or an expression of states
        and parameters. A parameter keeps the control in the formula.
    parameters : dict, optional
        Values that replace the declared ones, by name.
    at : dict, optional
        Values at which to hold uninfected states. Away from rest, it is the effective number.

    Returns
    -------
    ReproductionNumber
        A float, with its formula and its elasticities.

    Raises
    ------
    ModelError
        If the split breaks an assumption of the method, as when a compartment that relapses is left
        out; or a control has no value, or the rates depend on time or on the past.

    Warns
    -----
    UserWarning
        If a term that looks like transmission is not among the new infections.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.Problem()
    >>> S, E, I = p.state("S", initial=999), p.state("E", initial=0), p.state("I", initial=1)
    >>> beta, sigma = p.parameter("beta", 0.9), p.parameter("sigma", 0.3)
    >>> mu = p.parameter("mu", 0.1)
    >>> infections = beta * S * I / (S + E + I)
    >>> p.dynamics(S=100 - infections - mu * S, E=infections - (sigma + mu) * E)
    >>> p.dynamics(I=sigma * E - mu * I)
    >>> R0 = tr.analysis.reproduction_number(p, ["E", "I"], new={"E": infections})
    >>> round(R0, 6), R0.formula
    (6.75, beta*sigma/(mu*(mu + sigma)))
    """
    split = Split(Field(problem, controls, parameters, "reproduction_number"), infected, new)
    state = DiseaseFree(split, at)
    number = ReproductionNumber(np.abs(np.linalg.eigvals(_next_generation(split, state))).max())
    number._split, number._state = split, state
    check_transmission(split)
    return number


def _next_generation(split: Split, state: DiseaseFree) -> Array:
    F, V = split.matrices(state.states)
    if not attracts(split.field, np.linalg.eigvals(-V)):
        stuck = [x for x, loss in zip(split.labels, np.diag(V), strict=True) if loss <= 0]
        raise ModelError(
            f"Without new infections, {listing(stuck) or 'the infected'} would not die out. Either "
            "a compartment that is not infected is among them, or new= leaves out a term."
        )
    return np.linalg.solve(V.T, F.T).T


def _elasticities(split: Split, state: DiseaseFree, number: float) -> tuple[Array, Array]:
    """With F·z = R0·V·z and its left twin w, dR0 = w·(dF - R0·dV)·z / (w·V·z)."""
    model, values = split.field.model, split.field.case.p
    F, V = split.matrices(state.states)
    roots, left, right = scipy.linalg.eig(np.linalg.solve(V, F), left=True)
    index = int(np.argmin(np.abs(roots - number)))
    w, z = np.linalg.solve(V.T, left[:, index].real), right[:, index].real
    change = ca.bilin(split.F - number * split.V, ca.DM(w), ca.DM(z)) / (w @ V @ z)
    outputs = [stack([ca.gradient(change, each)]) for each in (model.p, model.x)]
    slopes, in_states = Batch([model.x], model.p, outputs).once(
        split.field.just_above(state.states), values
    )
    found = slopes * values
    free = np.flatnonzero(state.free)
    moves_it = used(model.p, stack([rows(split.field.rates, free), rows(state.start, free)]))
    for place in np.flatnonzero(moves_it & (values != 0)):
        up, down = (values * (1 + x * (np.arange(len(values)) == place)) for x in (_STEP, -_STEP))
        try:
            found[place] += in_states[free] @ (state.at(up) - state.at(down))[free] / (2 * _STEP)
        except ModelError:
            found[place] = np.nan
    found[np.abs(found) <= _STEP**2 * number] = 0
    is_relevant = used(model.p, stack([ca.vec(split.F), ca.vec(split.V)])) | (found != 0)
    if np.sum(np.abs(roots - number) <= _REPEATED * number) > 1 or not number:
        warn(
            "R0 is zero, or is that of two separate parts of the model at once, so it has no "
            "elasticities.",
            UserWarning,
        )
        found[:] = np.nan
    return found / number, is_relevant
