"""Pontryagin's necessary conditions, written out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe.analysis.size import excess
from transcribe.errors import ModelError
from transcribe.hints import Numbers, Times, Values
from transcribe.host import guest, quiet
from transcribe.modelling.case import Case, bind
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.statement import Side
from transcribe.results.solution import Solution

if TYPE_CHECKING:
    import sympy

    from transcribe.analysis.symbolic.pontryagin import Pontryagin


class Conditions:
    """The necessary conditions of a problem, in SymPy, as `conditions` returns them.

    ``print`` shows them all, and so does Jupyter. Symbols have the problem's own names and labels.
    The costate of S is ``lambda_S``, and its value just after the time tau is ``lambda_S(tau+)``.
    The signs are those of `Solution.costate` and `Solution.multiplier`. Asking a dict for a formula
    that does not exist raises a `ModelError` that says why.

    Attributes
    ----------
    hamiltonian : sympy.Expr
        H = L + λ·f. The constraints are adjoined to it in the other formulas.
    adjoints : dict
        By state, the rate of its costate. In discrete time, the costate itself, from the next.
    transversality : dict
        By state whose end is free, its costate at the end.
    initial_costates : dict
        By state whose start is free, its costate at the start.
    jumps : dict
        By impulse, or by "t = 5" for a `Problem.at`; and then by state, its costate just before.
    multipliers : dict
        By constraint, the symbol of its multiplier.
    slopes : dict
        By control, the slope of H with the constraints; by variable, that of the objective. It is
        zero unless the decision is on a bound.
    controls : dict
        By control or variable, its law: clipped to its bounds, or else bang-bang and singular.
    switching : dict
        By control in which H is linear, its switching function.
    singular : dict
        By such a control, its value on a singular arc.
    legendre_clebsch : dict
        By such a control, the inequality that holds on an optimal singular arc.

    Examples
    --------
    >>> import transcribe as tr
    >>> c = tr.analysis.conditions(tr.problems.vaccination_treatment())
    >>> c.switching["u"]
    -S*lambda_S + b
    """

    hamiltonian: sympy.Expr
    adjoints: Mapping[str, sympy.Expr]
    transversality: Mapping[str, sympy.Expr]
    initial_costates: Mapping[str, sympy.Expr]
    jumps: Mapping[str, Mapping[str, sympy.Expr]]
    multipliers: Mapping[str, sympy.Symbol]
    slopes: Mapping[str, sympy.Expr]
    controls: Mapping[str, sympy.Expr]
    switching: Mapping[str, sympy.Expr]
    singular: Mapping[str, sympy.Expr]
    legendre_clebsch: Mapping[str, sympy.Rel]

    def __init__(self, derived: Pontryagin) -> None:
        self._derived, finished = derived, derived.h.notation.finished
        self.hamiltonian = finished(derived.h.value)
        for name in Conditions.__annotations__.keys() - {"hamiltonian"}:
            setattr(self, name, getattr(derived, name).mapped(finished))

    def latex(self) -> str:
        """All the conditions, to paste into a displayed equation. It needs amsmath.

        Returns
        -------
        str
            One ``aligned`` environment, with a line for each formula.

        Examples
        --------
        >>> import transcribe as tr
        >>> r"\\lambda_{y}" in tr.analysis.conditions(tr.problems.two_control_sir()).latex()
        True
        """
        return self._derived.page.latex()

    @quiet
    def evaluate(
        self,
        formula: sympy.Basic,
        solution: Solution,
        t: Times | None = None,
        *,
        side: Side = "right",
    ) -> Values:
        """A formula's value with the states, costates and multipliers of a solution.

        Parameters
        ----------
        formula : sympy.Expr
            One of these conditions, or any other expression in their symbols.
        solution : Solution
            Of the same problem.
        t : float, date or array_like, optional
            One time or several. By default the solution's mesh times.
        side : {"right", "left"}, default "right"
            At a jump, whether the value is the one just after or just before.

        Returns
        -------
        float or ndarray
            In the shape of `t`. Without `t`, one number if the formula does not vary in time.

        Raises
        ------
        ModelError
            If the solution has no value for one of the symbols.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> c, solution = tr.analysis.conditions(p), tr.solve(p)
        >>> round(c.evaluate(c.controls["u1"], solution, 30), 3), round(solution("u1", 30), 3)
        (0.103, 0.103)
        """
        from transcribe.analysis.symbolic.evaluation import Evaluator

        if not isinstance(solution, Solution):
            raise ModelError(
                f"evaluate takes a Solution second, but got {type(solution).__name__}."
            )
        evaluator = Evaluator(self._derived, solution)
        if t is None and not evaluator.is_running(formula):
            t = solution.t[0]
        times, is_left = solution._times(t, side)
        values = evaluator(formula, times.ravel(), "right")
        if np.any(is_left):
            values = np.where(is_left, evaluator(formula, times.ravel(), "left"), values)
        # A solved switching function is never exactly zero, so the arcs say where that case holds.
        for name in (x for x in self.singular if self.controls[x] == formula):
            for _, start, end in (arc for arc in solution.arcs(name) if arc.kind == "singular"):
                on_arc = (start < times.ravel()) & (times.ravel() < end)
                values[on_arc] = evaluator(self.singular[name], times.ravel()[on_arc])
        return values.reshape(times.shape) if times.ndim else values.item()

    def __reduce__(self) -> tuple[Any, ...]:
        return _of_case, (self._derived.h.case,)

    def __repr__(self) -> str:
        return self._derived.page.text()

    def _repr_latex_(self) -> str:
        return self._derived.page.for_jupyter()


@guest
def conditions(problem: Problem, *, parameters: Mapping[str, Numbers] | None = None) -> Conditions:
    """Write out the Hamiltonian, the adjoint equations and each control's law.

    Parameters
    ----------
    problem : Problem
        With its horizon and its objective.
    parameters : dict, optional
        Values that replace the declared ones. The formulas keep the symbols; values only settle
        signs, such as whether H is convex in a control.

    Returns
    -------
    Conditions
        The formulas, in SymPy.

    Raises
    ------
    ModelError
        If the problem is too large to print, or has no objective, or a term has no formula.

    Examples
    --------
    >>> import transcribe as tr
    >>> c = tr.analysis.conditions(tr.problems.two_control_sir())
    >>> c.controls["u1"]
    Min(b1, Max(0, lambda_x*x/(2*c1)))
    """
    if isinstance(problem, Problem) and (reason := excess(problem._statement)):
        raise ModelError(
            f"The problem {problem.name!r} is too large to write out: {reason}. Declare it with "
            "two or three groups, whose conditions have the same form."
        )
    case = bind(compiled(problem), parameters)
    statement = case.model.statement
    if statement.objective is None and all(each.cost.is_zero() for each in statement.impulses):
        raise ModelError("The problem has no objective. Set one with p.minimize or p.maximize.")
    return _of_case(case)


def _of_case(case: Case) -> Conditions:
    from transcribe.analysis.symbolic.pontryagin import Pontryagin

    return Conditions(Pontryagin(case))
