"""Passes that tell which places of a layer's inputs, and of the model's outputs, are real.

Each mask is probed once, on the first batch in which it has padding.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from torch import Tensor, nn

from .._support.messages import warn
from .masks import Calls, Mask, MaskWatcher
from .outputs import Outputs
from .probing import Dims, MaskProbe, argument_site, laid_over
from .running import Runner

# Where a tensor is real: booleans on the CPU that broadcast to it, or None for everywhere.
Real = Tensor | None
# It gets a layer's name and its inputs, and may return others to take their place.
PaddedHook = Callable[[str, Tensor, Real], Tensor | None]


class _Owner(NamedTuple):
    """The name of the mask that belongs to a site, and how it lies there."""

    mask: str
    dims: Dims


class PaddedOutputs(NamedTuple):
    """The model's outputs, and by path where each float one is real."""

    outputs: Outputs
    real: dict[str, Real]


class Padding:
    """For a model and all its copies. It knows of the outputs, and of the inputs of `layers`."""

    def __init__(self, runner: Runner, layers: Iterable[str]) -> None:
        self.runner = runner
        self._full: nn.Module | None = None
        self._layers = list(layers)
        self._probed: set[str] = set()
        self._owners: dict[str, _Owner] = {}
        # By batch. A run of one stage does not hear of those within the stages that it skips.
        self._masks: dict[int, dict[str, Tensor]] = defaultdict(dict)
        self._has_found_tokens = False

    @contextmanager
    def probing(self, full: nn.Module) -> Iterator[None]:
        """Within it, each new mask is probed, on light copies of `full`."""
        self._full = full
        try:
            yield
        finally:
            self._full = None

    def outputs(
        self,
        model: nn.Module,
        watcher: MaskWatcher,
        number: int,
        names: Iterable[str] = (),
        hook: PaddedHook = lambda name, inputs, real: None,
    ) -> PaddedOutputs:
        """As the runner's. `watcher` is that of `model`."""
        masks, calls = self._masks[number], Calls()

        def note(mask: Mask) -> None:
            masks[mask.name] = mask.is_real
            if self._full is not None and self._is_new(mask):
                self._probe(self._full, number)
                self._probed.add(mask.name)

        def real(site: str, tensor: Tensor) -> Real:
            owner = self._owners.get(site)
            if owner is None or owner.mask not in masks:
                return None
            return laid_over(tensor, masks[owner.mask], owner.dims)

        watcher.begin(self.runner.batches[number], note)
        outputs = self.runner.outputs(
            model, number, names, lambda name, x: hook(name, x, real(calls.next(name), x))
        )
        return PaddedOutputs(outputs, {path: real(path, t) for path, t in outputs.floats.items()})

    def _is_new(self, mask: Mask) -> bool:
        return mask.name not in self._probed and not mask.is_real.all()

    def _probe(self, full: nn.Module, number: int) -> None:
        """In the order of the calls, so an outer mask comes before an inner one of any meaning."""
        probe = MaskProbe(full, self.runner, self._layers, number)
        changed = []
        for mask in filter(self._is_new, probe.clean.masks.values()):
            self._probed.add(mask.name)
            reach = None if self._is_passed_on(mask, probe.clean.masks) else probe.reach_of(mask)
            if reach is not None:
                self._has_found_tokens = True
                changed += reach.changed
                for site, dims in reach.sites.items():
                    self._owners.setdefault(site, _Owner(mask.name, dims))
        mixed = [site for site in changed if site not in self._owners]
        if mixed:
            warn(
                f"the padding of batches[{number}] counts as data in {mixed[0]}, where it changes "
                "real tokens or does not line up with its mask. Pass batches without padding"
            )
        elif not self._has_found_tokens:
            warn(
                f"the padding of batches[{number}] counts as data, as its tokens were not found. "
                "They must be the first tensor in the call that gets the mask"
            )

    def _is_passed_on(self, mask: Mask, masks: dict[str, Mask]) -> bool:
        """Its tokens have an earlier mask already, or it is that of another argument."""
        for place, argument in enumerate(mask.arguments):
            owner = self._owners.get(argument_site(mask, place))
            earlier = None if owner is None else masks.get(owner.mask)
            if earlier is not None and (argument is mask.tokens or earlier.given is mask.given):
                return True
        return False
