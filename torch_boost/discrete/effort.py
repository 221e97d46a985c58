"""How much search a problem gets for its `effort`.

Work is in nanoseconds, roughly. It is counted and not timed, so that runs repeat.
"""

from .problem import SubsetProblem

# A small problem gets work by the number of its swaps, n·k, each of which costs about n.
_LEAST_WORK = 2e6
_SWAP_WORK = 2.5
_MANY_PICKS = 10  # from here on, the work also grows with the picks themselves
# Without a table, and again with costs or quotas, a move takes longer or several flips.
_WITHOUT_TABLE, _WITHOUT_CARDINALITY = 4, 6
_SMALL_POWER = 0.25  # a small problem is cheap, so an effort below 1 takes little from it

# A middling problem gets a fixed amount, which grows a little with its items.
_MIDDLING_WORK = 5e8
_WITH_COSTS = 2.5
_MIDDLING_ITEMS, _MOST_GROWTH = 5000, 4
_MIDDLING_POWER = 1.3  # here an effort below 1 asks for speed, so it takes more than its share

# A large problem gets this many times greedy's work, up to as many times the middling amount.
_GREEDY_PASSES = 10

# Where gains can grow, greedy is further from the optimum, and its rivals take about as long as it
# does. So a small problem too gets many times greedy's work, which a low effort cuts steeply.
_GROWING_PASSES, _GROWING_POWER = 500, 3


def deserved_work(
    problem: SubsetProblem,
    effort: float,
    *,
    picks: int,
    greedy_work: float,
    has_table: bool,
    gains_can_grow: bool,
) -> float:
    """`picks` and `greedy_work` are those of one pass of greedy."""
    if gains_can_grow:
        passes = _GROWING_PASSES * (1 if problem.only_counts else _WITHOUT_CARDINALITY)
        small = passes * greedy_work * min(effort, effort**_GROWING_POWER)
    else:
        small = _for_small(problem, picks + 1, has_table) * max(effort, effort**_SMALL_POWER)
    middling = _for_middling(problem) * min(effort, effort**_MIDDLING_POWER)
    large = _for_large(greedy_work) * effort
    return max(min(small, middling), large)


def _for_small(problem: SubsetProblem, k: int, has_table: bool) -> float:
    n = int(problem.free.sum())
    work = _SWAP_WORK * n * n * min(n, _MANY_PICKS * k) * max(1, k / _MANY_PICKS)
    work = max(work, _LEAST_WORK)
    if problem.cardinality is None:
        return _WITHOUT_CARDINALITY * work
    return work if has_table else _WITHOUT_TABLE * work


def _for_middling(problem: SubsetProblem) -> float:
    growth = min(max(int(problem.free.sum()) / _MIDDLING_ITEMS, 1), _MOST_GROWTH)
    return _MIDDLING_WORK * (1 if problem.only_counts else _WITH_COSTS) * growth


def _for_large(greedy_work: float) -> float:
    """Never less than one more pass of greedy."""
    return max(_GREEDY_PASSES * min(greedy_work, _MIDDLING_WORK), greedy_work)
