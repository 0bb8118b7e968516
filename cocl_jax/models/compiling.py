"""What differs between platforms when the network is compiled."""

from typing import Any

import jax.numpy as jnp


def dtype_for(setting: str, platform: str) -> Any:
    """A CPU always uses float32: bfloat16 is no faster there, and JAX 0.12 gets it wrong."""
    return jnp.dtype("float32" if platform == "cpu" or setting == "float32" else "bfloat16")


def compiler_options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    return {
        "xla_cpu_prefer_vector_width": 512,
        # The default schedule holds twice the memory, to overlap work that two cores cannot.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }
