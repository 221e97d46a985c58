"""When `AutoBoost`'s scout gets a round, and when it has won."""

import enum
import functools
import math
import statistics
from dataclasses import dataclass, field

from ..draws import hashed

_FIRST_ROUND, _BLOCK = 10, 20
_EVIDENCE, _STANDARD_ERRORS = 8, 2.0
ROUNDS_TO_WIN = _FIRST_ROUND + _EVIDENCE * _BLOCK


class Role(enum.Enum):
    """Where a round takes its gradient, with x the iterate and y the scout."""

    CLIMB = "at x, to ascend f"
    SCOUT = "at z·y, to ascend the surrogate"
    PROBE = "between x and y, where the slope is an unbiased estimate of f(y) − f(x)"


def role_of(round: int, seed: int) -> tuple[Role, int]:
    """The round's role, and for the scout's two a count of such rounds so far."""
    block, place = divmod(round - _FIRST_ROUND, _BLOCK)
    if block < 0 or place not in (places := _places(seed, block)):
        return Role.CLIMB, 0
    which = places.index(place)
    return (Role.PROBE, block) if which == 2 else (Role.SCOUT, 2 * block + which)


@functools.lru_cache(256)
def _places(seed: int, block: int) -> list[int]:
    """Three rounds of the block, drawn so that no batch of a fixed order is always the scout's."""
    return sorted(range(_BLOCK), key=lambda place: hashed(seed, block, f"role{place}"))[:3]


@dataclass
class Contest:
    """The latest estimates of the scout's lead, and the round that its last win ended."""

    leads: list[float] = field(default_factory=list)
    wins: int = 0
    won_at: int = 0

    def after(self, leads: list[float], round: int) -> "Contest":
        """Take in new estimates. The scout wins when their mean is clearly above zero."""
        latest = [*self.leads, *leads][-_EVIDENCE:]
        if leads and len(latest) == _EVIDENCE and all(map(math.isfinite, latest)):
            error = statistics.stdev(latest) / math.sqrt(_EVIDENCE)
            if statistics.fmean(latest) > _STANDARD_ERRORS * error and latest[-1] != 0:
                return Contest([], self.wins + 1, round)
        return Contest(latest, self.wins, self.won_at)
