"""A backbone of one's own.

    cocl train --config=demo --workdir=runs/small_cnn \
        --config.model.name=examples/small_cnn.py:SmallCNN
"""

import flax.linen as nn
from jax import Array


class SmallCNN(nn.Module):
    width: int  # from model.width
    axis_name: str | None  # so that BatchNorm spans all devices under pmap too

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        for factor in (1, 2, 4):
            x = nn.Conv(factor * self.width, (3, 3), strides=2, use_bias=False)(x)
            x = nn.relu(nn.BatchNorm(not train, momentum=0.9, axis_name=self.axis_name)(x))
        return nn.Dropout(0.1, deterministic=not train)(x.mean(axis=(1, 2)))
