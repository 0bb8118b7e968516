import math

import jax
import numpy as np
import pytest

from cocl_jax import base_config, methods
from cocl_jax.runs.config import resolve
from cocl_jax.runs.settings import Settings
from cocl_jax.training import plan


def phases(overrides):
    resolved = Settings.of(resolve(base_config("cifar10lt"), overrides))
    return plan.plan(resolved.method, resolved.train, 12406)


def test_the_rate_falls_by_cosine_once_an_epoch():
    (phase,) = phases({})
    assert phase.stop == 100 * 96
    for step, epoch in ((0, 0), (95, 0), (96, 1), (9599, 99)):
        expected = 1e-3 * (1 + math.cos(math.pi * epoch / 100)) / 2
        assert plan.schedule(phase)(step) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("name", "expected"), [("adam", -1e-3), ("sgd", -1e-3 * 1.9 * 5e-4 * 2)])
def test_weight_decay_enters_the_gradient(name, expected):
    """With no other gradient, Adam's first step is the full rate; AdamW's would be 1e-6."""
    optimizer, params = (
        plan.optimizer(phases({"train.optimizer": name})[0], bool),
        {"w": np.float32(2)},
    )
    updates, _ = optimizer.update({"w": np.float32(0)}, optimizer.init(params), params)
    assert updates["w"] == pytest.approx(expected, rel=1e-3)


def test_muon_evens_out_a_convolutions_step_and_decays_apart_from_the_gradient():
    rate, decay, random = 0.01, 0.2, np.random.default_rng(0)
    settings = {"optimizer": "muon", "learning_rate": rate, "weight_decay": decay}
    (phase,) = phases({f"train.{key}": value for key, value in settings.items()})
    left, _, right = np.linalg.svd(random.normal(size=(36, 8)), full_matrices=False)
    uneven = (left * np.geomspace(1, 0.02, 8) @ right).reshape(3, 3, 4, 8).astype(np.float32)
    gradients = {
        "backbone": {"layer1_0": {"kernel": uneven}, "layer2_0": {"kernel": uneven}},
        "classifier": random.normal(size=(8, 3)).astype(np.float32),
    }
    params, optimizer = (
        jax.tree.map(np.ones_like, gradients),
        plan.optimizer(phase, lambda path: "layer1" not in path),
    )
    updates, _ = optimizer.update(gradients, optimizer.init(params), params)
    assert not updates["backbone"]["layer1_0"]["kernel"].any()  # frozen

    # Five Newton-Schulz steps leave each singular value between about 0.68 and 1.2.
    step = (-updates["backbone"]["layer2_0"]["kernel"] / rate - decay).reshape(36, 8) / (
        0.2 * 36**0.5
    )
    lengths = np.diag(left.T @ step @ right.T)
    np.testing.assert_allclose(step, left * lengths @ right, atol=1e-4)
    assert ((lengths > 0.65) & (lengths < 1.25)).all()

    nesterov = 1 + 0.9 / 1.9  # Dozat's first step, as a multiple of Adam's
    expected = -rate * (nesterov * np.sign(gradients["classifier"]) + decay)
    np.testing.assert_allclose(updates["classifier"], expected, rtol=1e-3)


@pytest.mark.parametrize("name", methods.METHODS)
def test_equal_passes_gives_every_method_the_same_number_of_images(name):
    planned = phases({"method.name": name, "train.equal_passes": True})
    passes = sum((phase.stop - phase.start) * phase.images_per_step for phase in planned)
    assert passes == pytest.approx(9600 * 384, rel=1e-3)


@pytest.mark.parametrize(("name", "size"), [("cifar10lt", 12406), ("cifar100lt", 10847)])
@pytest.mark.parametrize("scale", ["", "small:"])
def test_the_plus_recipe_has_the_papers_network_and_data_and_no_more_passes(name, size, scale):
    paper, plus = (resolve(base_config(recipe + scale + name), {}) for recipe in ("", "plus:"))
    (ours,) = plan.plan(Settings.of(plus).method, Settings.of(plus).train, size)
    budget = paper.train.epochs * (size // 128) * 384
    assert 0.95 * budget < ours.stop * ours.images_per_step <= budget
    assert plus.model == paper.model
    assert plus.data.to_dict() == paper.data.to_dict() | {"hide_source": True}
