"""The nearest among points that keep being added."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from transcribe.arrays import Array

# Up to this many of the newest points are searched one by one.
_LOOSE = 64
# The point found may be this share further than the nearest, which many dimensions make dear.
_NEAR_ENOUGH = 0.5


class Neighbours:
    """Holds numbers of rows of `points`, in trees that merge as they reach equal sizes (Bentley and
    Saxe's logarithmic method). Distances are in the given Minkowski `norm`."""

    def __init__(self, points: Array, norm: float) -> None:
        self._points = points if points.shape[1] else np.zeros((len(points), 1))
        self._norm = norm
        self._loose: list[int] = []
        self._trees: list[tuple[list[int], KDTree]] = []

    def add(self, number: int) -> None:
        self._loose.append(number)
        if len(self._loose) == _LOOSE:
            members, self._loose = self._loose, []
            while self._trees and len(self._trees[-1][0]) <= len(members):
                members = self._trees.pop()[0] + members
            self._trees.append((members, KDTree(self._points[members])))

    def nearest(self, number: int) -> int | None:
        point = self._points[number]
        candidates = [
            members[tree.query(point, eps=_NEAR_ENOUGH, p=self._norm)[1]]
            for members, tree in self._trees
        ] + self._loose
        if not candidates:
            return None
        distances = np.linalg.norm(self._points[candidates] - point, self._norm, axis=1)
        return candidates[int(distances.argmin())]
