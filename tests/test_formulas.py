"""Small helpers, on values that can be worked out by hand."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

from cocl_jax import losses, metrics, priors, scores
from cocl_jax.data import boxes
from cocl_jax.data.sources import rows
from cocl_jax.openset import p_values
from cocl_jax.support import csv_text


def test_losses():
    assert losses.l2_normalize(jnp.array([0.0, 4.0])).tolist() == [0, 1]
    assert losses.masked_mean(jnp.array([1.0, 3.0, 9.0]), jnp.array([True, True, False])) == 2
    assert float(losses.cocl_loss(*jnp.ones(4))) == pytest.approx(1.2)


def test_scores():
    both, first = jnp.eye(2), jnp.eye(2)[:1]
    assert float(scores.energy(jnp.zeros(2))) == pytest.approx(-math.log(2))
    assert scores.max_logit(jnp.array([1.0, 3.0])) == -3
    assert scores.class_means(np.diag([4.0, 2.0]), np.array([0, 0])).tolist() == [[0.5, 0.5]]
    assert scores.cosine_distance(both, first).tolist() == [0, 1]
    assert scores.mahalanobis(both, first, 3 * both).tolist() == [0, 18]
    assert scores.knn(first, both, k=2).tolist() == [2]


def test_counts_and_intervals():
    assert priors.by_falling_count([5, 90, 5]).tolist() == [1, 0, 2]
    assert metrics.wilson(0.9, 20) == pytest.approx([69.9, 97.2], abs=0.05)
    assert (p_values.fewest(0.95), p_values.fewest(0.99)) == (19, 99)


def test_names_and_cells():
    names = "seg_train", "ValidationData", "test2017", "trainers"
    assert [*map(rows.role_of, names)] == ["train", "calibration", "test", None]
    assert boxes.split("a.jpg#xywh=1,2,30,40")[1][:4] == (1, 2, 30, 40)
    assert csv_text.line(["=cmd()", -1.5, None, True, "a,b"]) == '\'=cmd(),-1.5,,true,"a,b"\n'
