"""The `paper` variant against plain loops over the equations, and what any loss must obey."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from cocl_jax import losses, priors

COUNTS = np.array([5, 90, 20, 70, 1])
HEAD, TAIL = [1, 3], [0, 4]


def batch(seed):
    rng = np.random.default_rng(seed)
    known, outliers, prototypes = (rng.normal(size=(n, 6)).astype("f") for n in (10, 7, 2))
    return known, rng.permutation(10) % 5, outliers, prototypes


def test_groups_follow_the_counts_and_ties_the_label():
    assert (priors.head_classes(COUNTS).tolist(), priors.tail_classes(COUNTS).tolist()) == (
        HEAD,
        TAIL,
    )
    assert priors.head_classes([7] * 5).tolist() == [0, 1]
    assert priors.tail_classes([7] * 5).tolist() == [3, 4]
    assert priors.long_tailed_counts(500, 100, 100).sum() == 10847


def test_tail_loss_is_equation_4():
    known, labels, outliers, prototypes = batch(0)

    def similarity(a, b):
        return math.exp(a @ b / np.linalg.norm(a) / np.linalg.norm(b) / 0.07)

    each = []
    for z, label in zip(known, labels, strict=True):
        if label in TAIL:
            rivals = sum(similarity(z, other) for other in [*prototypes, *outliers])
            each.append(-math.log(similarity(z, prototypes[TAIL.index(label)]) / rivals))
    ours = losses.tail_loss(known, labels, outliers, prototypes, TAIL)
    assert ours == pytest.approx(np.mean(each), rel=1e-5)


def test_head_loss_is_equation_6():
    known, labels, outliers, _ = batch(1)
    known *= 2  # so that some triplets already keep the margin
    rows = np.asarray(losses.draw_head_rows(jax.random.key(0), labels, HEAD, len(outliers)))
    each = []
    for z, row in zip(outliers, rows, strict=True):
        farthest = max(((z - other) ** 2).sum() for other in outliers)
        each.append(max(0, farthest - ((z - known[row]) ** 2).sum() + 1))
    assert 0 < np.count_nonzero(each) < len(each)
    assert losses.head_loss(known, outliers, rows) == pytest.approx(np.mean(each), rel=1e-5)


def test_each_outlier_draws_a_head_image_uniformly():
    labels = np.array([0, 1, 1, 2, 3, 4])
    rows = losses.draw_head_rows(jax.random.key(0), labels, HEAD, 9000)
    np.testing.assert_allclose(
        np.bincount(rows, minlength=6), [0, 3000, 3000, 0, 3000, 0], rtol=0.06
    )


@pytest.mark.parametrize("variant", losses.VARIANTS)
@pytest.mark.parametrize("scale", [1, 0])
def test_a_batch_with_no_head_or_tail_gives_zero_and_finite_gradients(variant, scale):
    known, _, outliers, prototypes = batch(2)
    labels = np.full(10, 2)

    def both(known, outliers, prototypes):
        rows = losses.draw_head_rows(jax.random.key(0), labels, HEAD, len(outliers))
        tail = losses.tail_loss(known, labels, outliers, prototypes, TAIL, variant=variant)
        return tail + losses.head_loss(known, outliers, rows, variant=variant)

    function = jax.jit(jax.value_and_grad(both, (0, 1, 2)))
    value, gradients = function(scale * known, scale * outliers, prototypes)
    assert value == 0
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.permutations(range(10)),
    st.permutations(range(7)),
    st.permutations(range(5)),
)
def test_neither_the_order_of_the_batch_nor_the_classes_numbers_matter(seed, rows, others, names):
    known, labels, outliers, prototypes = batch(seed)
    rows, others, names = map(np.array, (rows, others, names))
    tail = priors.tail_classes(COUNTS[np.argsort(names)])
    moved = known[rows], names[labels[rows]], outliers[others], prototypes[np.argsort(names[TAIL])]
    expected = float(losses.tail_loss(known, labels, outliers, prototypes, TAIL))
    assert losses.tail_loss(*moved, tail) == pytest.approx(expected, rel=1e-4)

    heads = np.arange(7)
    ours = losses.head_loss(known[rows], outliers[others], np.argsort(rows)[heads[others]])
    assert ours == pytest.approx(float(losses.head_loss(known, outliers, heads)), rel=1e-4)

    ours = losses.id_loss(known[rows][:, np.argsort(names)], moved[1])
    assert ours == pytest.approx(float(losses.id_loss(known[:, :5], labels)), rel=1e-4)
