"""What the passes from one start have achieved so far."""

from __future__ import annotations

from collections import Counter

from transcribe.solvers.refinement.records import Pass

# A pass that leaves more than this share of the least shortfall so far has made no headway.
_HEADWAY = 0.7
# Most problems need no more meshes than this.
_USUAL_MESHES = 4


class History:
    """`last` is the latest pass, whether accepted or not, and `stale` counts those accepted since
    the last headway. `taken` counts the steps by name; those `refused` have failed on the pass
    that was accepted last, and are not offered it again."""

    def __init__(self, first: Pass) -> None:
        self.accepted = [first]
        self.best = self.last = first
        self.stale = 0
        self.taken: Counter[str] = Counter()
        self.refused: set[str] = set()

    @property
    def largest(self) -> int:
        return max(each.start.mesh.intervals for each in self.accepted)

    @property
    def is_struggling(self) -> bool:
        return self.taken["refine"] >= _USUAL_MESHES or self.stale > 0

    def accept(self, found: Pass, is_fresh: bool) -> None:
        self.accepted.append(found)
        self.refused.clear()
        best = self.best
        miss, least = found.verdict.shortfall, best.verdict.shortfall
        is_new = is_fresh or found.highest < best.lowest
        self.stale = 0 if is_new or miss < _HEADWAY * least else self.stale + 1
        if is_new or found.is_accurate or (miss <= least and not best.is_accurate):
            self.best = found
