"""Every way to a distance, against SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracles import assert_close
from scipy.spatial.distance import cdist

from torch_boost._support.distributed import ALONE
from torch_boost.distances.metrics import rbf_scale
from torch_boost.distances.nearest import nearest, nearest_with_gradient
from torch_boost.distances.pairwise import all_distances, distance_matrix, paired

SCIPYS = {"euclidean": "sqeuclidean", "manhattan": "cityblock", "jaccard": "jaccard"}


def case(metric):
    """Points with a row of zeros, targets with another, and their distances."""
    rows = np.random.default_rng(0).normal(size=(40, 12)).clip(0)
    rows[[0, 25]] = 0
    points, targets = np.split((rows > 0) * 1.0 if metric == "jaccard" else rows, [20])
    return points, targets, cdist(points, targets, SCIPYS[metric])


@pytest.mark.parametrize("metric", SCIPYS)
@pytest.mark.parametrize("form", [torch.from_numpy, sp.csr_array], ids=["dense", "sparse"])
def test_the_objectives_distances(metric, form):
    points, targets, expected = case(metric)
    assert_close(all_distances(form(points), form(targets), metric), expected)
    places, distances = nearest_with_gradient(form(points), form(targets), 3, metric)
    assert_close(distances, np.sort(expected)[:, :3])
    assert_close(distances, np.take_along_axis(expected, places, 1))


@pytest.mark.parametrize("metric", SCIPYS)
@pytest.mark.parametrize("count", [1, 3])
def test_the_selectors_distances(metric, count):
    points, targets, expected = case(metric)
    points, targets = torch.from_numpy(points), torch.from_numpy(targets)
    assert_close(distance_matrix(points, targets, metric), expected)
    assert_close(paired(points, targets, metric), expected.diagonal())
    places, distances = nearest(points, targets, count, metric)
    assert_close(np.sort(distances), np.sort(expected)[:, :count], 1e-5)
    assert_close(distances, np.take_along_axis(expected, places, 1), 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("width", [2, 40])
@pytest.mark.parametrize("count", [1, 5])
def test_near_distances_far_from_the_origin(dtype, width, count):
    rows = torch.randn(400, width, dtype=dtype)
    rows[::2] += 1 / torch.finfo(dtype).eps ** 0.5  # where a product has no digit left for them
    points, targets = rows.split(200)
    expected = cdist(points, targets, "sqeuclidean")
    np.testing.assert_allclose(all_distances(points, targets, "euclidean"), expected, 1e-3)
    for search in (nearest, nearest_with_gradient):
        places, distances = search(points, targets, count, "euclidean")
        assert np.array_equal(np.sort(places), np.sort(expected.argsort()[:, :count]))
        np.testing.assert_allclose(distances, np.take_along_axis(expected, places, 1), 1e-3)


def test_the_rbf_scale_is_the_mean_squared_distance_of_two_weighted_rows():
    points, _, _ = case("euclidean")
    weights = np.arange(20.0)
    blocks = zip(torch.from_numpy(points).split(10), np.split(weights, 2))
    mean = np.average(cdist(points, points, "sqeuclidean"), weights=np.outer(weights, weights))
    assert rbf_scale(blocks, ALONE) == pytest.approx(mean)
