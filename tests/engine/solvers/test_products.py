"""The listed products and the selected inverse, against dense algebra."""

import numpy as np
import qdldl
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ecsim.engine.solvers.inversion import SelectedInversion
from ecsim.engine.solvers.products import Pairs, TimesConstant

SEEDS, SIZES, DENSITIES = st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([0.0, 0.03, 0.1, 0.5])


def scattered(random, shape, density):
    return sparse.csr_array(random.standard_normal(shape) * (random.random(shape) < density))


@given(SEEDS, SIZES, SIZES, DENSITIES)
def test_a_product_with_a_constant(seed, height, width, density):
    random = np.random.default_rng(seed)
    left, right = scattered(random, (height, 20), density), scattered(random, (20, width), 0.2)
    product = TimesConstant(left, right)
    left.data = random.standard_normal(left.nnz) * (random.random(left.nnz) < 0.8)
    np.testing.assert_allclose(product(left.data).toarray(), left.toarray() @ right.toarray(), atol=1e-12)


@given(SEEDS, SIZES, SIZES, DENSITIES)
def test_the_gram_matrix_and_quadratic_forms(seed, height, width, density):
    random = np.random.default_rng(seed)
    rows, middle = scattered(random, (height, width), density), random.standard_normal((width, width))
    dense, middle = rows.toarray(), middle + middle.T
    upper = sparse.csc_array(np.triu(abs(dense.T) @ abs(dense) + np.eye(width)))
    pairs, places = Pairs(rows, upper), upper.tocoo().coords
    assert pairs.complete
    np.testing.assert_allclose(pairs.gram(rows.data), (dense.T @ dense)[places], atol=1e-12)
    folded = (middle * (2 - np.eye(width)))[places]
    np.testing.assert_allclose(pairs.quadratic_forms(rows.data, folded), np.diag(dense @ middle @ dense.T), atol=1e-10)


def test_a_pair_with_no_place_is_noticed():
    assert not Pairs(sparse.csr_array([[1.0, 1.0]]), sparse.eye_array(2, format="csc")).complete


@given(SEEDS, st.integers(1, 120), st.sampled_from([0.0, 0.005, 0.02, 0.1]))
def test_the_selected_inverse(seed, size, density):
    rows = scattered(np.random.default_rng(seed), (size, size), density)
    matrix = sparse.csc_matrix(rows.T @ rows + sparse.eye_array(size)).sorted_indices()
    lower, pivots, order = qdldl.Solver(matrix).factors()
    inversion, wanted = (
        SelectedInversion(lower, order, matrix),
        np.linalg.inv(matrix.toarray()) * (matrix != 0).toarray(),
    )
    np.testing.assert_allclose(inversion(lower.data, pivots).toarray(), wanted, atol=1e-12)
    np.testing.assert_allclose(inversion.planned()(lower.data, pivots).toarray(), wanted, atol=1e-12)
