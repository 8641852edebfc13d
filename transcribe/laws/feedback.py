"""The result of dynamic programming."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from transcribe.arrays import Array
from transcribe.errors import unknown_name
from transcribe.hints import Numbers, Panels, Time, Times, Values
from transcribe.host import quiet
from transcribe.laws.files import FEEDBACK
from transcribe.laws.law import Law
from transcribe.laws.reading import names_of, read
from transcribe.results import storage, summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Feedback:
    """The best decision and the cost to go at every time and state, as `feedback` returns them.

    It is a policy for `simulate`, `sweep` and `fit`.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.Problem()
    >>> x, u = p.state("x", initial=1), p.control("u")
    >>> p.horizon(1)
    >>> p.dynamics(x=u)
    >>> p.minimize(p.integral(x**2 + u**2))
    >>> law = tr.feedback(p, {"x": (-2, 2)})
    >>> round(tr.simulate(p, law).cost, 3)
    0.762
    """

    def __init__(self, law: Law) -> None:
        self._law = law

    @property
    def error(self) -> float:
        """The estimated relative error of `value`, and of the cost of following the law.

        It holds at the problem's initial state, and at nine in ten of the region's states. A value
        under a tenth of the region's mean is judged against that tenth.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=1), p.control("u")
        >>> p.horizon(1)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(x**2 + u**2))
        >>> tr.feedback(p, {"x": (-2, 2)}).error < 1e-3
        True
        """
        return self._law.error

    @quiet
    def value(
        self, t: Times, state: Mapping[str, Numbers], *, after: str | Collection[str] = ()
    ) -> Values:
        """The best that the objective can be from a time and a state on.

        Parameters
        ----------
        t : float, date or array_like
            The time. A discount counts from t=0, as it does in the objective.
        state : dict
            A value or an array for each state that matters. One that only adds to the final cost
            has its initial value unless it is given.
        after : str or collection of str, optional
            The impulses with free times that have already happened.

        Returns
        -------
        float or ndarray
            Infinite where no policy keeps the constraints.

        Raises
        ------
        ModelError
            If the state is outside the region, or the time outside the horizon.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=1), p.control("u")
        >>> p.horizon(1)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(x**2 + u**2))
        >>> law = tr.feedback(p, {"x": (-2, 2)})
        >>> law.value(0, {"x": [1, 2]}).round(2)  # tanh(1) x²
        array([0.76, 3.05])
        """
        return _plain(read(self._law, None, t, state, after))

    @quiet
    def __call__(
        self,
        name: str,
        t: Times,
        state: Mapping[str, Numbers],
        *,
        after: str | Collection[str] = (),
    ) -> Values:
        """The best decision at a time and a state.

        Parameters
        ----------
        name : str
            A control. Or an impulse, for whether to act now; or a variable that is the size of one,
            for the best size if it were to act now.
        t : float, date or array_like
            The time.
        state : dict
            A value or an array for each state that matters. For a control with ``changes_at``,
            those on the last of its dates.
        after : str or collection of str, optional
            The impulses with free times that have already happened.

        Returns
        -------
        float, bool or ndarray
            A vector has its components along the last axis. Where no policy keeps the constraints,
            it is the decision that breaks them least.

        Raises
        ------
        ModelError
            If the state is outside the region, or the time outside the horizon.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=1), p.control("u")
        >>> p.horizon(1)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(x**2 + u**2))
        >>> law = tr.feedback(p, {"x": (-2, 2)})
        >>> round(law("u", 0, {"x": 1}), 2)  # -tanh(1) x
        -0.76
        """
        if not isinstance(name, str):
            raise unknown_name("control", name, names_of(self._law))
        return _plain(read(self._law, name, t, state, after))

    @quiet
    def plot(
        self,
        names: str | Sequence[str] | None = None,
        t: Time | None = None,
        *,
        at: Mapping[str, Numbers] | None = None,
        after: str | Collection[str] = (),
        ax: Axes | Sequence[Axes] | Panels | None = None,
    ) -> Panels:
        """Map the decisions and the value over the region.

        Parameters
        ----------
        names : str or sequence of str, optional
            Controls, impulses, their sizes, or "value". By default all but the sizes.
        t : float or date, optional
            The time. By default it is the start; or with one state, an axis of the map.
        at : dict, optional
            Values for states that are not to be axes. Of three, the second is by default held at
            its initial value.
        after : str or collection of str, optional
            The impulses with free times that have already happened.
        ax : Axes or sequence of Axes, optional
            One for each panel. By default a new figure is made.

        Returns
        -------
        ndarray of Axes
            The panels; or `ax`, if that was given.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=1), p.control("u")
        >>> p.horizon(1)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(x**2 + u**2))
        >>> law = tr.feedback(p, {"x": (-2, 2)})
        >>> [panel.get_title() for panel in law.plot()]
        ['u', 'value']
        """
        from transcribe.laws.maps import plot_law

        return plot_law(self._law, names, t, at, after, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `load` reads. An existing file is replaced whole or not at all.

        Parameters
        ----------
        path : str or path-like
            Its folder must exist.

        Examples
        --------
        >>> import tempfile
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=1), p.control("u")
        >>> p.horizon(1)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(x**2 + u**2))
        >>> law = tr.feedback(p, {"x": (-2, 2)})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     law.save(f"{folder}/regulator.feedback")
        ...     tr.load(f"{folder}/regulator.feedback").error == law.error
        True
        """
        storage.write(self._law, path, FEEDBACK)

    def __repr__(self) -> str:
        return summary.as_text(*self._summary())

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary())

    def _summary(self) -> tuple[str, summary.Rows]:
        law = self._law
        steps = f"read every {law.every:.4g}" if law.every else f"{len(set(law.times)) - 1} steps"
        rows = [
            ("error", f"{law.error:.1e}  (estimated, relative)"),
            ("time", f"{law.times[0]:.6g} to {law.end:.6g}  ({steps})"),
        ]
        for label, axis, (lower, upper) in zip(law.labels, law.axes, law.region.T, strict=True):
            nodes = f"{len(axis.nodes)} nodes{', logarithmic' * axis.is_log}"
            rows.append((label, f"{lower:.6g} to {upper:.6g}  ({nodes})"))
        notes = ["its values are means over the noise"] * law.has_noise
        notes += ["the flows count by their means alone"] * law.has_flows
        rows += [("chance", "; ".join(notes))] * bool(notes)
        rows.append(("decides", ", ".join(names_of(law)) or "nothing"))
        return f"Feedback for {law.name!r}", rows


def _plain(values: Array) -> Any:
    values = values[..., 0] if values.shape[-1] == 1 else values
    return values if values.ndim else values.item()
