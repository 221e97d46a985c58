"""A problem for each example, against each example alone."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracles import all_subsets, assert_close, multilinear
from problems import BUILDS, N, draw, facility, gram, volume, with_gradients
from simulated import SimulatedDevice

import torch_boost as tb
from torch_boost.objectives import first_hit
from torch_boost.objectives.ordering import descending_order

every_objective = pytest.mark.parametrize("build", BUILDS.values(), ids=BUILDS)


def alone(build, tokens, x, mask):
    """With the padding cut out, but the item 2 still third, as some of the builds read it."""
    values = []
    for rows, point, is_real in zip(tokens, x, mask):
        rest = [j for j in range(len(rows)) if is_real[j] and j != 2]
        kept = [*rest[:2], 2, *rest[2:]]
        values.append(build(rows[kept])(point[kept]))
    return torch.stack(values)


def uneven(count):
    tokens, x, mask = draw(count)
    mask[:, [1, 5]] = True
    return tokens, x, mask


@every_objective
def test_each_example_gets_the_value_and_gradients_that_it_would_alone(build):
    tokens, x, mask = draw(4)
    x[0] = x[0].round()
    found = with_gradients(lambda t, v: build(t)(v), tokens, x)
    expected = with_gradients(lambda t, v: alone(build, t, v, mask | True), tokens, x)
    torch.testing.assert_close(found, expected)
    assert_close(build(tokens)(x), expected[0])  # with fixed data


@every_objective
@pytest.mark.parametrize("filling", [0.0, 50.0])
def test_padding_changes_no_value_and_no_gradient(build, filling):
    tokens, x, mask = uneven(5)
    tokens[~mask], x[~mask] = filling, 1
    found = with_gradients(lambda t, v: build(t, mask=mask.long())(v), tokens, x)
    expected = with_gradients(lambda t, v: alone(build, t, v, mask), tokens, x)
    torch.testing.assert_close(found, expected)


@every_objective
def test_padding_may_be_nan(build):
    tokens, x, mask = uneven(3)
    expected = alone(build, tokens, x, mask)
    tokens[~mask], x[~mask] = torch.nan, torch.nan
    value, gradient = with_gradients(build(tokens, mask=mask), x)
    assert_close(value, expected)
    assert gradient.isfinite().all() and not gradient[~mask].any()


@every_objective
def test_an_example_of_padding_alone_is_worth_nothing(build):
    tokens, x, mask = draw(2)
    mask[0] = False
    results = with_gradients(lambda t, v: build(t, mask=mask)(v), tokens, x)
    assert all(result.isfinite().all() and not result[0].any() for result in results)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "rbf", "manhattan", "jaccard"])
def test_identical_and_zero_rows_are_served_as_they_are_alone(metric):
    tokens, x, mask = draw(4, torch.float32)
    tokens[0], tokens[1, :3], tokens[2] = 0.37, 0, tokens[2] * (tokens[2] > 0.5)
    mask[3] = torch.arange(N) == 2

    def build(t, mask=None):
        return facility(t, metric=metric, mask=mask)

    assert_close(build(tokens, mask)(x), alone(build, tokens, x, mask), 1e-5)
    assert_close(build(tokens)(x), alone(build, tokens, x, mask | True), 1e-5)


def test_an_offset_costs_a_float32_batch_no_digits():
    tokens, x, mask = uneven(3)
    far = (tokens + 1000).float()
    expected = alone(facility, far.double(), x, mask)
    assert_close(facility(far, mask=mask)(x.float()), expected, 1e-5)


@every_objective
def test_leading_dimensions_broadcast(build):
    tokens, x, mask = draw(6)
    f, points = build(tokens[:2, None]), x.reshape(2, 1, 3, N)
    expected = [[[build(rows)(v) for v in part[0]] for rows in tokens[:2]] for part in points]
    assert_close(f(points), expected)
    assert_close(f(x[0])[:, 0], [build(rows)(x[0]) for rows in tokens[:2]])
    shared = build(tokens[0], mask=mask)(x)  # one problem's data, with a mask for each example
    assert_close(shared, build(tokens[:1].expand(6, -1, -1), mask=mask)(x))
    assert build(tokens[:0])(x[:0]).shape == (0,)


def test_one_matrix_may_have_weights_for_each_example_and_join_a_batch_in_a_sum():
    tokens, x, _ = draw(3)
    matrix, weights = gram(tokens[0]), tokens[..., 0]
    expected = [tb.FacilityLocation(matrix, w)(v) for w, v in zip(weights, x)]
    for data in (matrix, sp.csr_array(matrix)):
        assert_close(tb.FacilityLocation(data, weights)(x), expected)
    both = tb.FacilityLocation(matrix) + 2 * tb.Modular(weights)
    assert_close(both(x[0]), tb.FacilityLocation(matrix)(x[0]) + 2 * weights @ x[0])


@every_objective
def test_minibatches_of_rows_average_to_the_whole(build):
    tokens, x, mask = draw(3)
    f = build(tokens, mask=mask)
    if f.rows is None:
        with pytest.raises(ValueError, match="not a sum over data rows"):
            f(x, [0])
    else:
        assert_close(sum(f(x, [i, (i + 1) % f.rows]) for i in range(f.rows)) / f.rows, f(x))


@every_objective
def test_copies_moves_and_inference_mode(build):
    tokens, x, mask = draw(3)
    f = build(tokens, mask=mask)
    with torch.inference_mode():
        built_inside = build(tokens.clone(), mask=mask.clone())
        built_inside(x)
    for twin in (copy.deepcopy(f).float(), pickle.loads(pickle.dumps(f)), built_inside):
        torch.testing.assert_close(with_gradients(twin, x), with_gradients(f, x), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("build", "data"),
    [
        (lambda p, mask: tb.FacilityLocation(p, mask=mask, served_mask=mask), gram),
        (lambda p, mask: tb.Coverage(torch.eye(N), p, served_mask=mask), lambda t: t[..., 0]),
        (lambda p, mask: tb.SaturatedCoverage(p, 0.9, mask=mask), lambda t: t.mT),
        (lambda p, mask: tb.LogDeterminant(p, mask=mask), gram),
        (lambda p, mask: tb.GraphCut(p, mask=mask), gram),
        (lambda p, mask: tb.Quadratic(-torch.ones(N, N), p, mask=mask), lambda t: t[..., 0]),
        (lambda p, mask: tb.Modular(p, mask=mask), lambda t: t[..., 0]),
    ],
)
def test_a_masked_parameter_stays_one_and_is_read_again_after_each_step(build, data):
    tokens, x, mask = draw(3)
    parameter = torch.nn.Parameter(data(tokens).clone())
    f = build(parameter, mask)
    assert [id(p) for p in f.parameters()] == [id(parameter)]
    for _ in range(2):
        f(x).sum().backward()
        with torch.no_grad():
            parameter *= 2
        assert_close(copy.deepcopy(f)(x), build(parameter.detach().clone(), mask)(x))
        assert_close(f(x), copy.deepcopy(f)(x))


def test_among_its_copies_a_row_keeps_itself_as_a_neighbour():
    tokens = torch.tensor([[[0.0, 1]] * 5 + [[1, 0], [2, 1]]])
    assert facility(tokens, neighbors=2).matrix[0].diagonal().all()


@pytest.mark.parametrize(
    "build",
    [
        lambda p: tb.SaturatedCoverage(torch.eye(2), p),
        lambda p: volume(torch.eye(2), noise=p),
        lambda p: facility(torch.eye(2), query=torch.eye(2), eta=p),
    ],
)
def test_a_number_that_cannot_be_learned_gets_a_warning(build):
    with pytest.warns(UserWarning, match="gets no gradient"):
        build(torch.nn.Parameter(torch.tensor(0.3)))


def test_a_mask_for_attention_heads_gets_a_warning():
    tokens, _, mask = draw(2)
    with pytest.warns(UserWarning, match="squeeze it"):
        facility(tokens, mask=mask[:, None, None])


def test_arrays_and_lists_are_batches_too():
    tokens, x, mask = draw(3)
    expected = facility(tokens, mask=mask)(x)
    for convert in (torch.Tensor.numpy, torch.Tensor.tolist):
        assert_close(facility(convert(tokens), mask=convert(mask))(convert(x)), expected)
    assert_close(tb.Coverage(tokens.mT > 0.5)(x), tb.Coverage((tokens.mT > 0.5).double())(x))


def test_a_batch_that_is_refilled_is_sorted_again():
    tokens, x, _ = draw(2)
    similarity = gram(tokens)
    f = tb.FacilityLocation(similarity)
    f(x)
    similarity.copy_(torch.rand_like(similarity))
    assert_close(f(x), tb.FacilityLocation(similarity.clone())(x))


@every_objective
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(build, dtype):
    tokens, x, mask = draw(3, dtype)
    expected = build(tokens.double(), mask=mask)(x.double())
    found = with_gradients(lambda t, v: build(t, mask=mask)(v), tokens, x)
    with torch.autocast("cpu", dtype):
        cast = with_gradients(lambda t, v: build(t, mask=mask)(v), tokens.float(), x.float())
    assert {result.dtype for result in found} == {dtype} and cast[0].dtype == torch.float32
    assert all(result.isfinite().all() for result in found + cast)
    for value in (found[0], cast[0]):
        assert_close(value, expected, 8 * torch.finfo(dtype).eps * expected.abs().max())


def test_a_batch_that_autocast_rounded_is_judged_at_that_precision():
    tokens, x, _ = draw(3, torch.float32, n=40)
    unit, quality = torch.nn.functional.normalize(tokens, dim=-1), torch.rand(3, 40)
    expected = tb.LogDeterminant(gram(quality[..., None] * unit))(x)
    with torch.autocast("cpu", torch.bfloat16):
        kernels = quality[..., None] * gram(unit) * quality[:, None]  # float32 again
        assert_close(tb.LogDeterminant(kernels)(x), expected, 0.02)
        with pytest.raises(ValueError, match="not positive semidefinite"):
            tb.LogDeterminant(kernels[0])  # `select` would rest its bound on it


@pytest.mark.parametrize("build", [facility, volume])
def test_autocast_does_not_lower_our_own_products(build):
    tokens, x, mask = draw(3, torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        found = build(tokens, mask=mask)(x)
    assert torch.equal(found, build(tokens, mask=mask)(x))


@every_objective
@pytest.mark.parametrize("trains", [False, True])
def test_building_and_calling_on_a_device_reads_nothing_back(build, trains):
    tokens, x, mask = draw(3, torch.float32)
    expected = with_gradients(build(tokens, mask=mask), x)
    with SimulatedDevice() as device:
        tokens, x, mask = (t.to("meta") for t in (tokens, x, mask))
        value = build(tokens.requires_grad_(trains), mask=mask)(x.requires_grad_())
        assert device.reads == [] and value.is_meta
        assert_close(value.cpu(), expected[0], 1e-4)


@pytest.mark.parametrize("kind", [tb.FacilityLocation, tb.Coverage])
@pytest.mark.parametrize("n", [1, 2, 3, 5, 8, 9])
def test_the_formula_and_its_compiled_twin_match_enumeration(kind, n):
    matrix = torch.rand(4, n, dtype=torch.float64).round(decimals=1)  # with ties

    def set_function(s):
        chosen = matrix.numpy() * s
        return (1 - (1 - chosen).prod(1) if kind is tb.Coverage else chosen.max(1)).sum()

    for x in torch.rand(6, n, dtype=torch.float64).mul(2).sub(0.5).clamp(0, 1):  # some at 0 and 1
        expected = with_gradients(lambda v: multilinear(set_function, v), x)
        for f in (kind(matrix), kind(sp.csr_array(matrix))):
            formula = with_gradients(lambda v, f=f: f.evaluate_in_torch(v, None), x)
            torch.testing.assert_close([formula, with_gradients(f, x)], [expected] * 2)


@pytest.mark.parametrize("name", ["euclidean", "coverage"])
def test_blocks_of_rows_change_nothing(name, monkeypatch):
    def run():
        return with_gradients(lambda t, v, m: BUILDS[name](t, mask=m)(v), *inputs)

    inputs = draw(3)
    expected = run()
    monkeypatch.setattr(first_hit, "_BLOCK_ENTRIES", 2 * 3 * N)
    torch.testing.assert_close(run(), expected)


def test_a_batch_of_large_kernels_does_not_hang_once_the_threads_are_set(two_threads):
    tokens, x, _ = draw(3, n=300)
    kernels = gram(tokens)
    x[0] = x[0].round()
    inner = np.eye(300) + kernels.numpy() * x.numpy()[:, None]
    value = tb.LogDeterminant(kernels)(x.requires_grad_())
    value.sum().backward()
    assert_close(value, np.linalg.slogdet(inner).logabsdet)
    assert_close(x.grad, np.linalg.solve(inner, kernels.numpy()).diagonal(axis1=1, axis2=2))


@pytest.mark.parametrize("extra", [0.0, -0.0, -2.0, 1e-42, torch.inf])
def test_the_quick_sort_is_torchs_stable_one(extra):
    values = torch.rand(2, 40, 30).round(decimals=1).mT
    values[..., 3] = extra
    assert torch.equal(descending_order(values), values.argsort(descending=True, stable=True))


def test_autoboost_solves_a_row_for_each_example():
    tokens, _, mask = draw(6, n=10)
    f = facility(tokens * torch.logspace(-2, 2, 6)[:, None, None], mask=mask)
    x = torch.zeros(6, 10, dtype=torch.float64, requires_grad=True)
    optimizer = tb.AutoBoost([x], tb.Budget(3), subset_by=100, seed=0)
    for _ in range(100):
        optimizer.train()
        optimizer.zero_grad()
        (-f(x).sum()).backward()
        optimizer.step()
    subsets = torch.tensor(np.array([s for s in all_subsets(10) if s.sum() == 3]))
    shares = f(x) / f(subsets[:, None].double()).amax(0)
    assert shares.mean() >= 0.99 and shares.min() >= 0.95
    assert (x == x.round()).all() and (x.sum(1) <= 3).all() and not x[~mask].any()


@pytest.mark.parametrize("name", ["euclidean", "rbf volume", "sum", "sqrt"])
def test_select_leaves_out_one_problems_padding(name):
    (tokens,), _, _ = draw(1)
    mask = torch.tensor([True] * 4 + [False] * 3)
    f, unpadded = BUILDS[name](tokens, mask=mask), BUILDS[name](tokens[:4])
    assert tb.select(f, tb.Budget(6)).indices.tolist() == [0, 1, 2, 3]
    assert_close(tb.select(f, tb.Budget(2)).value, tb.select(unpadded, tb.Budget(2)).value)
    assert_close(f.value([1, 5]), unpadded.value([1]))
    assert_close(tb.select(f + tb.Modular(~mask), tb.Budget(N)).value, unpadded.value(mask[:4]) + 3)


@pytest.mark.parametrize(
    "call",
    [
        lambda f: tb.select(f, tb.Budget(2)),
        lambda f: tb.select(2 * f, tb.Budget(2)),
        lambda f: tb.maximize(f, tb.Budget(2), torch.zeros(3, N)),
        lambda f: tb.check_objective(f),
        lambda f: f.value([1]),
        lambda f: f.rows_served([1]),
    ],
)
def test_the_tools_for_one_problem_say_how_to_solve_a_batch(call):
    with pytest.raises(ValueError, match=r"takes one problem.*\(3, 7, 7\).*each example's data"):
        call(tb.FacilityLocation(gram(draw(3)[0])))


def changed(tensor, place, value):
    tensor = tensor.clone()
    tensor[place] = value
    return tensor


ones = torch.ones
KERNELS = torch.eye(3).repeat(2, 1, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: tb.Coverage(ones(4, 5, 7))(ones(3, 7)),
            r"x .*\(3, 7\).*probabilities .*\(4, 5, 7",
        ),
        (
            lambda: tb.Coverage(ones(4, 5, 7))(ones(4, 6)),
            r"x .*\(4, 6\).*probabilities .*\(4, 5, 7",
        ),
        (lambda: facility(ones(4, 7, 2))(ones(3, 7)), r"x .*\(3, 7\).*features .*\(4, 7, 2\)"),
        (lambda: volume(ones(4, 7, 2))(ones(3, 7)), r"x .*\(3, 7\).*features .*\(4, 7, 2\)"),
        (lambda: tb.Coverage(ones(4, 5, 7), ones(3, 5)), r"weights .*\(3, 5\).*\(4, 5, 7\)"),
        (lambda: tb.Coverage(ones(4, 5, 7), ones(4, 7)), r"weights .*\(4, 5, 7\).*\(4, 7\)"),
        (lambda: tb.Coverage(ones(4, 5, 7), mask=ones(4, 5)), r"mask .*\(4, 5\).*\(4, 5, 7\)"),
        (
            lambda: tb.Coverage(ones(4, 5, 7), served_mask=ones(3, 5)),
            r"served_mask .*\(3, 5\).*\(4",
        ),
        (lambda: facility(ones(4, 7, 2), mask=ones(3, 7)), r"mask .*\(3, 7\).*\(4, 7, 2\)"),
        (lambda: facility(ones(4, 7, 2), served=ones(3, 5, 2)), r"served .*\(3, 5, 2\).*\(4, 7, 2"),
        (lambda: facility(ones(4, 7, 2), given=ones(4, 5, 3)), r"given .*\(4, 5, 3\).*\(4, 7, 2\)"),
        (lambda: facility(ones(4, 7, 2), served_mask=ones(4, 7)), "served_mask needs served"),
        (
            lambda: tb.FacilityLocation(ones(4, 5, 7), given=ones(4, 5)),
            r"given.*\(4, 5, 7.*\(4, 5\)",
        ),
        (lambda: tb.Quadratic(-KERNELS, ones(4, 3)), r"h .*\(4, 3\).*H .*\(2, 3, 3\)"),
        (lambda: tb.LogDeterminant(KERNELS, given=[[0], [1]]), r"given.*\(2, 3, 3\).*\(2, 1\)"),
        (lambda: tb.Modular(ones(2, 3)) + tb.Modular(ones(4, 3)), r"\(4, 3\).*\(2, 3\)"),
        (lambda: tb.GraphCut(ones(2, 3, 4)), r"square.*\(2, 3, 4\)"),
        (lambda: tb.Coverage(KERNELS.to_sparse()), "sparse batch"),
        (lambda: tb.Coverage(sp.eye_array(3), mask=[1, 1, 0]), "mask needs a dense"),
        (lambda: tb.Modular(ones(2), mask=[0, -np.inf]), "mask has a value other than 0 and 1"),
        (lambda: tb.Coverage(changed(KERNELS, (1, 2, 0), -1)), r"negative value at row \(1, 2\)"),
        (lambda: tb.Coverage(changed(KERNELS, (1, 2, 0), 2)), r"above 1 at row \(1, 2\)"),
        (lambda: facility(changed(KERNELS, (1, 2, 0), np.nan)), r"NaN or inf at row \(1, 2\)"),
        (lambda: tb.Quadratic(KERNELS), "not submodular"),
        (lambda: tb.LogDeterminant(changed(KERNELS, (1, 2, 0), 1)), r"asymmetric.*\(1, 0\)"),
        (
            lambda: tb.LogDeterminant(changed(KERNELS, (1, 2, 2), -1)),
            r"kernel\[1\] is not positive",
        ),
        (lambda: tb.LogDeterminant(-KERNELS.clone().requires_grad_()), r"kernel\[0\] is not"),
    ],
)
def test_bad_input_names_the_argument_and_both_shapes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_square_matrix_whose_rows_have_no_mask_gets_a_warning():
    tokens, _, mask = draw(2)
    with pytest.warns(UserWarning, match="pass served_mask=mask"):
        tb.FacilityLocation(gram(tokens), mask=mask)
    with warnings.catch_warnings(action="error"):
        tb.FacilityLocation(gram(tokens), mask=mask, served_mask=mask)
        facility(tokens, served=tokens + 1, mask=mask)


def test_a_cosine_that_rounding_took_above_1_is_accepted_and_left_alone():
    cosines = changed(KERNELS, (0, 0, 0), 1 + 2e-7)
    assert_close(tb.Coverage(cosines)(ones(3)), [3, 3], 1e-6)
    assert cosines[0, 0, 0] > 1
    with pytest.raises(ValueError, match="above 1"):  # `select` could not use it
        tb.Coverage(cosines[0].requires_grad_())
