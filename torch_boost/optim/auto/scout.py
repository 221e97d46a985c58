"""When `AutoBoost`'s scout gets a round, and when it has won."""

import enum
import functools
import math
import statistics
from dataclasses import dataclass, field
from typing import NamedTuple

from ..draws import hashed

_FIRST_ROUND = 10  # the scout leaves the first rounds, which gain the most, to the iterate
_BLOCK = 20  # rounds, of which the scout has `_ASCENTS` and one probe
_ASCENTS = 2
_EVIDENCE = 8  # probes, whose mean must be `_STANDARD_ERRORS` above zero for a win
_STANDARD_ERRORS = 2.0
ROUNDS_TO_WIN = _FIRST_ROUND + _EVIDENCE * _BLOCK


class Role(enum.Enum):
    """Where a round takes its gradient, with x the iterate and y the scout."""

    CLIMB = "at x, to ascend f"
    SCOUT = "at z·y, to ascend the surrogate"
    PROBE = "between x and y, where the slope is an unbiased estimate of f(y) − f(x)"


class Turn(NamedTuple):
    """A round's role and, unless that is to climb, how many earlier rounds have had it."""

    role: Role
    earlier: int = 0


ITERATES_TURN = Turn(Role.CLIMB)


def turn_of(round: int, seed: int) -> Turn:
    block, place = divmod(round - _FIRST_ROUND, _BLOCK)
    if block < 0:
        return ITERATES_TURN
    *ascents, probe = _places(seed, block)
    if place == probe:
        return Turn(Role.PROBE, block)
    if place in ascents:
        return Turn(Role.SCOUT, _ASCENTS * block + ascents.index(place))
    return ITERATES_TURN


@functools.lru_cache(256)
def _places(seed: int, block: int) -> list[int]:
    """Three rounds of the block, drawn so that no batch of a fixed order is always the scout's."""
    shuffled = sorted(range(_BLOCK), key=lambda place: hashed(seed, block, f"role{place}"))
    return shuffled[: _ASCENTS + 1]


@dataclass
class Contest:
    """The latest estimates of the scout's lead, and the round that its last win ended."""

    leads: list[float] = field(default_factory=list)
    wins: int = 0
    won_at: int = 0

    def after(self, leads: list[float], round: int) -> "Contest":
        """Take in new estimates. The scout wins when their mean is clearly above zero."""
        latest = [*self.leads, *leads][-_EVIDENCE:]
        has_evidence = len(latest) == _EVIDENCE and all(map(math.isfinite, latest))
        # A last lead of exactly 0 shows that the two points have met.
        if leads and has_evidence and latest[-1] != 0 and is_positive(latest, _STANDARD_ERRORS):
            return Contest([], self.wins + 1, round)
        return Contest(latest, self.wins, self.won_at)


def is_positive(samples: list[float], standard_errors: float) -> bool:
    """Whether the mean of noisy samples is so many of its standard errors above zero."""
    count, mean = len(samples), statistics.fmean(samples)
    spread = math.dist(samples, [mean] * count)  # `statistics.stdev` takes half as long as a step
    return mean > standard_errors * spread / math.sqrt(count * (count - 1))
