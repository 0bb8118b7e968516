"""A layer's own gradients against Flax's, by the check that `make accept-device` runs."""

import pytest

from benchmarks import layer_check
from cocl_jax.encoders import operations


@pytest.mark.parametrize(("dtype", "size"), [("float32", 6), ("float32", 7), ("bfloat16", 6)])
def test_each_kind_of_layer_has_the_gradients_of_flaxs(dtype, size):
    error = layer_check.check(dtype, size)["largest_error"]
    assert error < {"float32": 1e-5, "bfloat16": 1e-2}[dtype]


@pytest.mark.parametrize("name", ["batch_norm", "convolve"])
def test_the_check_notices_a_gradient_that_is_a_twentieth_off(name, monkeypatch):
    backward = vars(operations)[name].bwd

    def faulty(*arguments):
        first, *others = backward(*arguments)
        return 1.05 * first, *others

    monkeypatch.setattr(vars(operations)[name], "bwd", faulty)
    monkeypatch.setattr(layer_check, "CASES", {"one": layer_check.Case(16, 16, 3, 1)})
    found = layer_check.check("bfloat16", 6)
    assert not found["ok"] and "gradient" in found["where"]
