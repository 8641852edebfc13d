"""The times at which all copies meet. Between two of them, every input is one polynomial."""

from __future__ import annotations

import itertools

import casadi as ca
import numpy as np

from transcribe.arrays import TINY, Array, Batch, depends, finite, stack
from transcribe.interpreter.policy import Policy
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.laws import dates_of
from transcribe.modelling.operations import nodes_of
from transcribe.simulation.tables import breaks_of
from transcribe.stochastic.process import Process

# Times within this share of the horizon are one.
SAME = 1e-9
# The horizon has about this many cells at least: for random runs, whose paths are drawn from them,
# and for noise-free ones.
_FEWEST = {True: 200, False: 40}
# A delayed value is a straight line in each cell. If the model feels it, a lag has this many.
_A_LAG = 8
# And the horizon has this many.
_WITH_DELAYS = 400
# A stretch that is this share of a cell too long needs no further one.
_SLACK = 0.25
# Functions of time are sampled at this many times.
_SAMPLES = 20_001
# A cell takes at most this many radians of one.
_RADIANS = 0.15


def cells_of(case: Case, policy: Policy, process: Process, times: Array) -> Array:
    """Their edges, which include these `times` too."""
    model, events = case.model, case.event_times(policy.variables)
    start, end = events[[START, END]]
    held = [u for u in model.controls if u.changes_at is not None]
    dates = np.concatenate([[], *(dates_of(case, policy.variables, u) for u in held)])
    signals = [each.times for each in model.statement.signals]
    stops = np.concatenate([[start], events[model.events.impulses], dates, policy.breaks, *signals])
    # A late report is then exact on the date when it is read, and each jump comes back as one.
    echoes = [x for lag in case.lags for x in (dates - lag, stops + lag)]
    edges = np.array([start, end])
    for more in (stops, times, *echoes, breaks_of(policy.controls)):
        edges = _with(edges, more)
    widest = (end - start) / _FEWEST[process.form.is_random]
    if len(case.lags):
        is_felt = process.feels_delays
        widest = min(widest, case.lags.min() / (_A_LAG if is_felt else 1 + _SLACK))
        widest = min(widest, (end - start) / _WITH_DELAYS) if is_felt else widest
    moments, passed = _progress(case, policy, process, widest, start, end)
    parts = []
    for first, last in itertools.pairwise(np.interp(edges, moments, passed)):
        parts.append(
            np.linspace(first, last, 1 + max(int(np.ceil(last - first - _SLACK)), 1))[1:-1]
        )
    return np.union1d(edges, np.interp(np.concatenate(parts), passed, moments))


def _with(edges: Array, times: Array) -> Array:
    """Those that are new, and within the horizon."""
    rounding, times = SAME * np.ptp(edges), np.unique(times)
    times = times[(times > edges[0]) & (times < edges[-1])]
    times = times[np.diff(times, prepend=-np.inf) > rounding]
    after = edges.searchsorted(times)
    return np.union1d(
        edges, times[np.minimum(times - edges[after - 1], edges[after] - times) > rounding]
    )


def _progress(
    case: Case, policy: Policy, process: Process, widest: float, start: float, end: float
) -> tuple[Array, Array]:
    """Some times, and how many cells are needed by each. More are where a function of time
    bends."""
    model, constants = case.model, stack([case.model.v, case.model.p])
    known = {each.element_hash() for each in stack([model.t, constants]).elements()}
    nodes = stack(nodes_of(process.smooth_terms))
    forcing = [
        node
        for node, is_timed in zip(nodes.elements(), depends(nodes, model.t), strict=True)
        if is_timed
        and not node.is_call()
        and all(each.element_hash() in known for each in ca.symvar(node))
    ]
    if not forcing:
        return np.array([start, end]), np.array([0.0, (end - start) / widest])
    moments, values = np.linspace(start, end, _SAMPLES), np.append(policy.variables, case.p)
    values = finite(Batch([model.t], constants, [stack(forcing)])(moments[:, None], values)[0])
    bends = np.abs(np.diff(values, 2, axis=0)) / (np.abs(values).max(axis=0) + TINY)
    needed = np.pad(np.sqrt(bends.max(axis=1)) / _RADIANS, 1, mode="edge")
    needed = np.maximum(np.maximum(needed[1:], needed[:-1]), np.diff(moments) / widest)
    return moments, np.append(0.0, needed.cumsum())
