import jax
import numpy as np
import pytest

from cocl_jax import Method
from cocl_jax.methods.base import build_network
from tests import helpers


def shapes(**model):
    model = helpers.settings(None, {f"model.{key}": value for key, value in model.items()}).model
    network = build_network(model, Method(), np.ones(1000))
    return jax.eval_shape(network.init, jax.random.key(0), np.zeros((1, 32, 32, 3), "f"))


@pytest.mark.parametrize(
    ("name", "torchvisions"),
    [("resnet18", 11_689_512), ("resnet34", 21_797_672), ("resnet50", 25_557_032)],
)
def test_number_of_parameters(name, torchvisions):
    params = shapes(name=name, stem="imagenet", cpu_convolution=False)["params"]
    assert sum(x.size for x in jax.tree.leaves(params)) == torchvisions


def test_both_convolutions_have_the_same_variables():
    assert shapes(name="tiny", cpu_convolution=True) == shapes(name="tiny", cpu_convolution=False)
