"""The methods that the paper compares with. The offline ones run through `maximize`."""

from .._support.pickling import publish as _publish
from .meta_frank_wolfe import MetaFrankWolfe, MonoFrankWolfe
from .online import Learner, OnlineAscent, OnlineResult, run_online

__all__ = [
    "Learner",
    "MetaFrankWolfe",
    "MonoFrankWolfe",
    "OnlineAscent",
    "OnlineResult",
    "run_online",
]


_publish(__name__, map(globals().get, __all__))
