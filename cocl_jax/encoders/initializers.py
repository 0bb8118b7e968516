"""PyTorch's default initialisation, which the paper's networks have."""

import flax.linen as nn
import jax
import jax.numpy as jnp

fan_in_uniform = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


def uniform(fan_in: int) -> nn.initializers.Initializer:
    """The same distribution, for an array whose shape does not show its fan-in."""
    bound = fan_in**-0.5
    return lambda key, shape, dtype=jnp.float32: jax.random.uniform(  # type: ignore[return-value]
        key, shape, dtype, -bound, bound
    )
