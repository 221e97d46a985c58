import subprocess
import sys

import numpy as np
import pytest
import torch
from simulated import SimulatedDevice

import torch_boost as tb

pytestmark = pytest.mark.filterwarnings("error")
rng = np.random.default_rng(0)
E, SCORES = rng.normal(size=(60, 6)) + 0.5, rng.normal(size=60)
COSINES = (UNITS := E / np.linalg.norm(E, axis=1, keepdims=True)) @ UNITS.T
NOVELTY = {
    "log_det": lambda s: (
        np.linalg.slogdet(np.eye(len(s)) + 10 * COSINES[np.ix_(s, s)])[1] / np.log(11)
    ),
    "coverage": lambda s: COSINES[:, s].max(1, initial=0).sum() / COSINES.clip(0).sum(0).max(),
}


@pytest.mark.parametrize("method", NOVELTY)
@pytest.mark.parametrize("diversity", [0.2, 0.5, 0.9])
def test_it_is_greedy_on_the_stated_objective(method, diversity):
    relevance, picks = (SCORES - SCORES.min()) / np.ptp(SCORES), []
    for _ in range(40):
        rest = [j for j in range(60) if j not in picks]
        picks.append(
            max(
                rest,
                key=lambda j: (
                    (1 - diversity) * relevance[j] + diversity * NOVELTY[method]([*picks, j])
                ),
            )
        )
    assert tb.rerank(E, SCORES, 40, diversity, method=method).tolist() == picks


def test_no_diversity_is_the_top_k_and_any_input_will_do():
    assert tb.rerank(E, SCORES, 99, 0).tolist() == np.argsort(-SCORES).tolist()
    expected = tb.rerank(E, SCORES, 5).tolist()
    for embeddings in (
        E.tolist(),
        torch.tensor(E, requires_grad=True).float(),
        (E * 1e25).astype("f4"),
        (E * np.logspace(-25, 25, 60)[:, None]).astype("f4"),
    ):
        assert tb.rerank(embeddings, torch.tensor(SCORES) * 1e6 - 3, 5).tolist() == expected
    assert tb.rerank(E, SCORES[:, None], 5).tolist() == expected
    assert tb.rerank([], [], 3).tolist() == []
    assert tb.rerank(np.zeros((3, 2)), [1, 1, 2], 2).tolist() == [2, 0]


@pytest.mark.parametrize("mask", [-1e9, -np.inf])
@pytest.mark.parametrize("diversity", [0, 0.5])
def test_a_masked_score_leaves_the_others_their_scale(mask, diversity):
    picks = tb.rerank(E, np.r_[SCORES[:-1], mask], 60, diversity)
    assert picks[:5].tolist() == tb.rerank(E[:-1], SCORES[:-1], 5, diversity).tolist()
    assert (59 in picks) == (mask > -np.inf)


def test_an_infinite_cost_or_score_excludes_a_result():
    assert tb.rerank(np.eye(3), [3, 2, 1], costs=[np.inf, 1, 1], budget=9).tolist() == [1, 2]
    assert tb.rerank(np.eye(2), [-np.inf, -np.inf], 2).tolist() == []


@pytest.mark.parametrize("diversity", [0, 0.5])
def test_the_budget_and_the_caps_hold_and_nothing_more_fits(diversity):
    tokens, sources = np.random.default_rng(1).integers(20, 400, 60), np.array(list("abc") * 20)
    picks = tb.rerank(
        E,
        SCORES,
        None,
        diversity,
        costs=tokens,
        budget=1500,
        sources=sources,
        per_source={"a": 1, "b": 2},
    )
    left, used = 1500 - tokens[picks].sum(), sources[picks].tolist()
    assert left >= 0 and used.count("a") <= 1 and used.count("b") <= 2
    assert all(tokens[j] > left for j in range(2, 60, 3) if j not in picks)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scores": SCORES[:5]}, "a row for each"),
        ({"scores": SCORES * np.nan}, "scores has NaN"),
        ({"embeddings": E * np.inf}, "embeddings has NaN or inf at row 0"),
        ({"diversity": 2}, "diversity"),
        ({"costs": np.ones(60)}, "given together"),
        ({"k": None}, "k is needed"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        tb.rerank(**{"embeddings": E, "scores": SCORES, "k": 3, **change})


def test_nothing_compiles():
    program = (
        "import numba.core.dispatcher as d, torch_boost as tb\n"
        "d.Dispatcher.compile = None\n"
        "tb.rerank([[1], [2]], [1, 2], 2, costs=[1, 1], budget=2, sources=[0, 1], per_source=1)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("method", NOVELTY)
@pytest.mark.parametrize("noise", [0, 0.01])
def test_copies_come_last_and_get_no_budget(method, noise):
    rng = np.random.default_rng(2)
    vectors = np.repeat(rng.normal(size=(20, 32)), 3, axis=0) + noise * rng.normal(size=(60, 32))
    scores = np.repeat(1 / np.arange(1, 21), 3)
    picks = tb.rerank(vectors, scores, 25, 0.1, method=method)
    assert len(set(picks[:20] // 3)) == 20 and len(set(picks)) == 25
    assert len(tb.rerank(vectors, scores, costs=np.ones(60), budget=50, method=method)) == 20


@pytest.mark.parametrize("method", NOVELTY)
@pytest.mark.parametrize("seed", range(10))
def test_under_a_budget_the_best_result_that_fits_comes_first(method, seed):
    rng = np.random.default_rng(seed)
    scores, tokens = rng.random(60), rng.integers(20, 900, 60)
    picks = tb.rerank(E, scores, costs=tokens, budget=800, method=method)
    assert picks[0] == np.where(tokens <= 800, scores, 0).argmax() and tokens[picks].sum() <= 800


@pytest.mark.parametrize("method", NOVELTY)
@pytest.mark.parametrize("mask", [-1e4, -1e9, np.finfo("f4").min, -np.inf])
@pytest.mark.parametrize("real", [2, 10, 50])
def test_masked_results_change_nothing_for_the_rest(method, mask, real):
    scores = np.where(np.arange(60) < real, SCORES, SCORES + mask)
    alone = tb.rerank(E[:real], SCORES[:real], real, method=method)
    assert tb.rerank(E, scores, real, method=method).tolist() == alone.tolist()


def padded_batch():
    vectors, scores = torch.randn(2, 3, 50, 8), torch.rand(2, 3, 50)
    vectors[0, 0, 25:], scores[1, 0, 10:] = vectors[0, 0, :25], -1e4
    vectors[0, 1, 7:], scores[0, 1, 7:], scores[0, 2] = torch.nan, -torch.inf, -torch.inf
    return vectors, scores


@pytest.mark.parametrize("method", NOVELTY)
@pytest.mark.parametrize("diversity", [0, 0.5])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_each_problem_of_a_batch_gets_its_own_answer_on_any_device(method, diversity, dtype):
    vectors, scores = (part.to(dtype) for part in padded_batch())
    found = tb.rerank(vectors, scores, 10, diversity, method=method)
    for picks, rows, values in zip(*(part.flatten(0, 1) for part in (found, vectors, scores))):
        real = int((values > -torch.inf).sum())
        alone = tb.rerank(rows[:real], values[:real], 10, diversity, method=method).tolist()
        assert picks.tolist() == alone + [-1] * (10 - len(alone))
    with SimulatedDevice() as device:
        remote = tb.rerank(vectors.to("meta"), scores.to("meta"), 10, diversity, method=method)
        assert remote.is_meta and device.reads == [1] and torch.equal(remote.cpu(), found)


@pytest.mark.parametrize("method", NOVELTY)
def test_no_scores_is_novelty_alone(method):
    picks = [] if method == "coverage" else [0]
    while len(picks) < 40:
        rest = [j for j in range(60) if j not in picks]
        picks.append(max(rest, key=lambda j: NOVELTY[method]([*picks, j])))
    found = tb.rerank(np.stack([E, E]), k=40, method=method)
    assert isinstance(found, np.ndarray) and found[1, :20].tolist() == picks[:20]


def test_limits_in_a_batch():
    costs = np.array([[1, 1, 5, 1], [5, 5, 5, 1]])
    found = tb.rerank(torch.eye(4).expand(2, 4, 4), [[4, 3, 2, 1]] * 2, 3, costs=costs, budget=6)
    assert found.tolist() == [[0, 1, 3], [0, 3, -1]]
    assert tb.rerank(torch.ones(0, 5, 2), k=3).shape == (0, 3)


@pytest.mark.parametrize("method", NOVELTY)
@pytest.mark.parametrize("mask", [-1e4, -1e9, np.finfo("f4").min])
@pytest.mark.parametrize("real", [1, 12])
def test_masks_stay_masks_below_equal_scores_on_any_device(method, mask, real):
    scores = np.where(np.arange(60) >= 60 - real, 0.0, mask)
    alone = 60 - real + tb.rerank(E[-real:], None, real, 0.9, method=method)
    assert tb.rerank(E, scores, real, 0.9, method=method).tolist() == alone.tolist()
    with SimulatedDevice():
        batch = (torch.tensor(part[None]).float().to("meta") for part in (E, scores))
        assert tb.rerank(*batch, real, 0.9, method=method).cpu().tolist() == [alone.tolist()]


@pytest.mark.parametrize("method", NOVELTY)
@pytest.mark.parametrize("scores", [None, np.ones(60)])
@pytest.mark.parametrize("diversity", [0, 0.5])
def test_with_equal_scores_a_budget_is_spent_whatever_the_order(method, scores, diversity):
    costs = np.r_[300, np.random.default_rng(3).uniform(20, 60, 59)]
    forward, backward = (
        tb.rerank(E[order], scores, None, diversity, method=method, costs=costs[order], budget=300)
        for order in (np.s_[:], np.s_[::-1])
    )
    assert len(forward) >= 6 and sorted(forward) == sorted(59 - backward)


@pytest.mark.parametrize("method", NOVELTY)
@pytest.mark.parametrize("diversity", [0.1, 0.3, 0.5])
def test_cheap_fragments_get_only_what_the_answers_leave(method, diversity):
    rng = np.random.default_rng(4)
    scores = np.r_[rng.uniform(0, 0.1, 56), 0.8, 0.9, 0.85, 0.95]
    costs = np.repeat([9, 200], [56, 4])
    vectors = rng.normal(size=(60, 96))
    picks = tb.rerank(vectors, scores, None, diversity, method=method, costs=costs, budget=850)
    assert sorted(picks[:4]) == [56, 57, 58, 59] and len(picks) == 4 + 5


def test_an_answer_gives_way_to_several_that_are_nearly_as_good():
    picks = tb.rerank(np.eye(6), [10, 9.5, 9, 9, 9, 0], costs=[1, 3, 1, 1, 1, 9], budget=4)
    assert picks.tolist() == [0, 2, 3, 4]


@pytest.mark.parametrize("diversity", [0, 0.5])
def test_large_integer_scores_keep_their_order(diversity):
    scores = 1_700_000_000 + torch.tensor([[1, 3, 0, 2]])
    assert tb.rerank(torch.eye(4)[None], scores, 4, diversity).tolist() == [[1, 3, 0, 2]]
