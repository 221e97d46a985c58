"""The random numbers of a run, as a pure function of its seed and round."""

import functools
import hashlib
import math
from dataclasses import dataclass

from .. import surrogate
from .._support import distributed
from .._support.inputs import integer, seed_or_draw

_FRACTION_BITS = 52  # of a float64
_weight = functools.cache(surrogate.weight)  # which checks its argument, at a cost


def hashed(seed: int, round: int, purpose: str) -> float:
    """A uniform number in (0, 1)."""
    key = f"{seed}/{round}/{purpose}".encode()
    bits = int.from_bytes(hashlib.blake2b(key, digest_size=8).digest(), "little")
    return ((bits >> (64 - _FRACTION_BITS)) + 0.5) / 2**_FRACTION_BITS


@dataclass
class Draws:
    """A counter-based generator: a failed step uses nothing up, and its state is two integers."""

    gamma: float
    monotone: bool
    samples: int
    seed: int
    seed_is_local: bool
    round: int = 1

    @classmethod
    def start(cls, gamma: float, monotone: bool, samples: int, seed: int | None) -> "Draws":
        gamma, samples = surrogate.check_gamma(gamma), integer(samples, "samples")
        if not monotone and gamma != 1:
            raise ValueError(f"gamma must be 1 when monotone=False, got {gamma}")
        return cls(gamma, bool(monotone), samples, seed_or_draw(seed), seed_is_local=seed is None)

    @property
    def weight(self) -> float:
        return _weight(self.gamma) if self.monotone else surrogate.NONMONOTONE_WEIGHT

    def shared_seed(self) -> int:
        """A seed that was drawn here is replaced by rank 0's, which is a collective call."""
        if self.seed_is_local and distributed.is_initialized():
            self.seed = distributed.from_first_rank(self.seed)
            self.seed_is_local = False
        return self.seed

    def uniform(self, purpose: str, round: int | None = None) -> float:
        return hashed(self.shared_seed(), self.round if round is None else round, purpose)

    def spread(self, purpose: str, index: int) -> float:
        """A uniform number, from a golden-ratio sequence: any few in a row cover (0, 1) evenly."""
        return (self.uniform(purpose, 0) + index * (math.sqrt(5) - 1) / 2) % 1

    def shrink(self, stratum: int | None = None) -> float:
        """This round's factor on x: z, or z/2 for a non-monotone utility."""
        if stratum is None:
            return self.shrink_at(self.uniform("z"))
        return self.shrink_at((stratum + self.uniform(f"z{stratum}")) / self.samples)

    def shrink_at(self, u: float) -> float:
        if self.monotone:
            return surrogate.quantile(u, self.gamma)
        return surrogate.nonmonotone_quantile(u) / 2
