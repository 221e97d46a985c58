"""How far `prune` is, by the multiplications of what is done and of what is left."""

from torch import nn

from .._support.messages import begin_stage
from .counting import Count
from .layers import matrix_of
from .running import Runner
from .sampling import most_rows
from .stages import Chain, ModelStage

# In passes over one batch. Finding includes the copies, and every trial cut.
_FINDING, _CHECKING, _WEIGHING = 32, 2, 4
_ROUGHLY = 8  # passes over all batches, for the whole work before the groups are known


def begin_finding(runner: Runner) -> None:
    begin_stage("finding groups", _FINDING / (_FINDING + _ROUGHLY * len(runner.batches)))


class Schedule:
    """Each method but `begin` gives the work of a step, over all its batches."""

    def __init__(
        self, model: nn.Module, runner: Runner, count: Count, chain: Chain, sizes: int
    ) -> None:
        self._runner, self._batch = runner, count.total
        names = chain.readers()
        self._shapes = {name: matrix_of(model.get_submodule(name)).shape for name in names}
        self._products = {name: count.parts.get(f"{name}.weight", 0) + 1 for name in names}
        self._all_products = sum(self._products.values())
        stages = chain.until_last_reader()
        ranking = sum(map(self.summing, stages)) + sum(map(self.eliminating, names))
        refitting = sum(self.fitting(each, sizes) for each in stages)
        going_on = sum(map(self.passing, stages[:-1]))
        per_size = 2 * self.checking() + sum(map(self.solving, stages)) + going_on
        weighing = self.weighing() * len(runner.held_out)
        self._done = float(_FINDING * self._batch)
        self.total = self._done + weighing + ranking + refitting + sizes * per_size

    def begin(self, name: str, work: float) -> None:
        self._done += work
        begin_stage(name, min(self._done / self.total, 1))

    def weighing(self) -> float:
        return _WEIGHING * self._batch

    def checking(self) -> float:
        """One of the two checks of a size, before its refit and after."""
        return (_CHECKING + len(self._runner.held_out)) * self._batch

    def passing(self, stage: ModelStage) -> float:
        """A stage is taken to cost in line with its readers."""
        share = sum(self._products[name] for name in stage.readers) / self._all_products
        return share * self._batch * len(self._runner.fitting)

    def summing(self, stage: ModelStage) -> float:
        return self.passing(stage) + sum(map(self._gram, stage.readers))

    def fitting(self, stage: ModelStage, sizes: int) -> float:
        return (1 + sizes) * self.summing(stage)

    def eliminating(self, name: str) -> float:
        columns, outputs = self._shapes[name]
        return columns**2 * (columns + outputs)

    def solving(self, stage: ModelStage) -> float:
        return sum(map(self.eliminating, stage.readers)) / 4

    def _gram(self, name: str) -> float:
        columns, outputs = self._shapes[name]
        rows = self._products[name] / (columns * outputs) * len(self._runner.fitting)
        return min(rows, most_rows(columns)) * columns**2 / 2
