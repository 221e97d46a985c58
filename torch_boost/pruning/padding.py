"""Passes that tell which places of a layer's inputs, and of the model's outputs, are real.

Each mask is probed once, on the first batch in which it has padding.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from torch import Tensor, nn

from .._support.messages import warn
from .masks import Calls, Mask, watch_masks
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


class Padding:
    """For a model and all its copies. It knows of the outputs, and of the inputs of `layers`."""

    def __init__(self, full: nn.Module, runner: Runner, layers: Iterable[str]) -> None:
        self.runner = runner
        self._full, self._layers = full, list(layers)
        self._probed: set[str] = set()
        self._owners: dict[str, _Owner] = {}
        self._has_found_tokens = False

    def outputs(
        self,
        model: nn.Module,
        number: int,
        names: Iterable[str] = (),
        hook: PaddedHook = lambda name, inputs, real: None,
    ) -> tuple[Outputs, dict[str, Real]]:
        """As the runner's, with where each float output is real."""
        masks: dict[str, Tensor] = {}
        calls = Calls()

        def note(mask: Mask) -> None:
            masks[mask.name] = mask.is_real
            if self._is_new(mask):
                self._probe(number)
                self._probed.add(mask.name)

        def real(site: str, tensor: Tensor) -> Real:
            owner = self._owners.get(site)
            if owner is None or owner.mask not in masks:
                return None
            return laid_over(tensor, masks[owner.mask], owner.dims)

        with watch_masks(model, self.runner.batches[number], note):
            outputs = self.runner.outputs(
                model, number, names, lambda name, x: hook(name, x, real(calls.next(name), x))
            )
        return outputs, {path: real(path, tensor) for path, tensor in outputs.floats.items()}

    def _is_new(self, mask: Mask) -> bool:
        return mask.name not in self._probed and not mask.is_real.all()

    def _probe(self, number: int) -> None:
        """In the order of the calls, so an outer mask comes before an inner one of any meaning."""
        probe = MaskProbe(self._full, self.runner, self._layers, number)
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
