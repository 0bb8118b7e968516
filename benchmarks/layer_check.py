"""A ResNet's layers on this machine's device, each beside Flax's own in float32 on the CPU.

Through a whole untrained network, bfloat16's rounding grows until the gradient is a third off, and
would hide a fault. Through one layer it stays under 1%.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from cocl_jax.encoders.layers import ConvNorm
from cocl_jax.support.compiling import full_precision

TOLERANCES = {"float32": 1e-3, "bfloat16": 2e-2}
_NEAR_THE_KINK = 0.1  # rounding may move such a unit across ReLU, so it gets no gradient


class Case(NamedTuple):
    channels: int
    features: int
    side: int  # of the kernel
    stride: int
    has_shortcut: bool = False
    relu: bool = True


CASES = {
    "stem": Case(3, 64, 3, 1),
    "first of a block": Case(64, 64, 3, 1),
    "last of a block": Case(128, 128, 3, 1, has_shortcut=True),
    "strided": Case(64, 128, 3, 2),
    "shortcut": Case(64, 128, 1, 2, relu=False),
}


class _Ours(nn.Module):
    case: Case

    @nn.compact
    def __call__(self, x: Any, shortcut: Any) -> tuple[Any, Any]:
        layer = ConvNorm(True, nn.initializers.zeros)
        return layer(("conv", "bn"), x, *self.case[1:4], shortcut, self.case.relu), layer.again(x)


class _Flax(nn.Module):
    case: Case

    @nn.compact
    def __call__(self, x: Any, shortcut: Any) -> tuple[Any, Any]:
        _, features, side, stride, _, relu = self.case
        y = nn.Conv(features, (side, side), stride, side // 2, use_bias=False, name="conv")(x)
        y = nn.BatchNorm(use_running_average=False, name="bn")(y)
        y = y if shortcut is None else y + shortcut
        return nn.relu(y) if relu else y, x


def _errors(case: Case, dtype: str, size: int) -> dict[str, float]:
    rng, side = np.random.default_rng(0), -(-size // case.stride)

    def normal(*shape: int) -> np.ndarray:
        """Values that bfloat16 holds exactly."""
        return rng.normal(size=shape).astype(jnp.bfloat16).astype(np.float32)

    x, output_shape = normal(16, size, size, case.channels), (16, side, side, case.features)
    shortcut = normal(*output_shape) if case.has_shortcut else None
    kernel = normal(case.side, case.side, case.channels, case.features) / 16
    norm = {"scale": 1 + normal(case.features) / 8, "bias": normal(case.features) / 4}
    inputs = {"params": {"conv": {"kernel": kernel}, "bn": norm}, "x": x, "shortcut": shortcut}

    def forward(module: nn.Module, dtype: str, inputs: dict) -> tuple[Any, Any]:
        arrays = jax.tree.map(lambda x: x.astype(dtype), (inputs["x"], inputs["shortcut"]))
        statistics = {"bn": {"mean": jnp.zeros(case.features), "var": jnp.ones(case.features)}}
        variables = {"params": inputs["params"], "batch_stats": statistics}
        outputs, _ = module.apply(variables, *arrays, mutable=["batch_stats"])
        return jax.tree.map(lambda x: x.astype(jnp.float32), outputs)

    def both_ways(module: nn.Module, dtype: str, inputs: dict, gradients: tuple) -> dict:
        outputs, backward = jax.vjp(lambda x: forward(module, dtype, x), inputs)
        return {"output": outputs[0], "gradient": backward(gradients)[0]}

    with jax.default_device(jax.devices("cpu")[0]):
        linear = np.asarray(forward(_Flax(case._replace(relu=False)), "float32", inputs)[0])
        # With a mean and a slope of its own, so that BatchNorm has both to take out.
        dy = (normal(*output_shape) + linear / 2 + 0.5) * (np.abs(linear) > _NEAR_THE_KINK)
        gradients = dy, normal(*x.shape)
        expected = jax.device_get(both_ways(_Flax(case), "float32", inputs, gradients))
    function = full_precision(both_ways) if dtype == "float32" else both_ways
    ours = jax.jit(function, static_argnums=(0, 1))(_Ours(case), dtype, inputs, gradients)
    errors = jax.tree.map(lambda a, b: np.linalg.norm(a - b) / np.linalg.norm(b), ours, expected)
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): float(error)
        for path, error in jax.tree.leaves_with_path(errors)
    }


def check(dtype: str, size: int = 16) -> dict:
    """The largest relative error of any array of any layer, and where it is."""
    errors = {
        f"{name}: {array}": np.nan_to_num(error, nan=np.inf)
        for name, case in CASES.items()
        for array, error in _errors(case, dtype, size).items()
    }
    worst = max(errors, key=errors.__getitem__)
    error = float(errors[worst])
    return {"ok": error < TOLERANCES[dtype], "largest_error": error, "where": worst}
