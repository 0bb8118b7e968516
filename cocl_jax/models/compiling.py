"""What differs between platforms when the network is compiled."""

from typing import Any

import jax.numpy as jnp


def dtype_for(setting: str, platform: str) -> Any:
    """`auto` is bfloat16 on accelerators. XLA's CPU convolution gains nothing from it."""
    return jnp.dtype({"auto": "float32" if platform == "cpu" else "bfloat16"}.get(setting, setting))


def compiler_options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    return {
        "xla_cpu_prefer_vector_width": 512,
        # The default schedule holds twice the memory, to overlap work that two cores cannot.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }
