"""What a backbone is: a network, and all else that is particular to it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import numpy as np

from cocl_jax.data.image_io import IMAGENET_MEAN, IMAGENET_STD
from cocl_jax.errors import UserError
from cocl_jax.support.keys import Use, key

Variables = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class ModelSettings:
    image_size: int
    name: str = key("resnet18")
    chosen: str = key("")
    architecture: str = key("")
    width: int = key(64, within=(1, 1024))
    stem: str = key("cifar", choices=("cifar", "imagenet"))
    pretrained: str = key("", Use.FREE)
    frozen_stages: int = key(0, Use.TRAINING)
    adapter_rank: int = key(0, Use.TRAINING, within=(0, 1024))
    input_size: int = key(0, within=(0, 2048))
    middle_tokens: bool = key(False)
    classifier: str = key("linear", Use.TRAINING, choices=("linear", "cosine"))
    dtype: str = key("auto", choices=("auto", "float32", "bfloat16"))
    cpu_convolution: bool = key(True, Use.MACHINE)


class Placement(NamedTuple):
    """Where a network will run. Its variables must be the same wherever that is."""

    platform: str
    device_count: int = 1
    axis_name: str | None = None  # under `pmap`, the axis that batch statistics span


def _no_weights(tensors: Mapping[str, np.ndarray], model: ModelSettings) -> Variables:
    raise UserError(f"{model.name} takes no pretrained weights. Leave model.pretrained empty.")


@dataclasses.dataclass(frozen=True, eq=False)
class Backbone:
    """A network with stages that can be frozen, pretrained weights, or its own preprocessing.

    Attributes:
        build: makes the module. `module(x, train, start, stop)` runs stages `start` to `stop`, as
            in a slice, on normalised NHWC images or on what the stages before `start` gave. With
            `stop=None` it goes on to the (N, D) features.
        stages: for each stage that can be frozen, how its parameters' paths begin.
        mean: of each channel, for pixels in 0-1.
        std: likewise.
        weights: Hugging Face `REPOSITORY@REVISION` by the word that `model.pretrained` gives it.
        convert: from the tensors of a safetensors file to the module's variables.
        unwanted: how the names begin of the file's tensors that need not be downloaded.
        interpolation: how images are resized for it, "bilinear" or "bicubic".
        predicts_in_float32: or else in `model.dtype`. An export is float32 in either case.
    """

    build: Callable[[ModelSettings, Placement], nn.Module]
    stages: tuple[tuple[str, ...], ...] = ()
    mean: tuple[float, float, float] = IMAGENET_MEAN
    std: tuple[float, float, float] = IMAGENET_STD
    weights: Mapping[str, str] = dataclasses.field(default_factory=dict)
    convert: Callable[[Mapping[str, np.ndarray], ModelSettings], Variables] = _no_weights
    interpolation: str = "bilinear"
    predicts_in_float32: bool = True
    unwanted: str = ""
    is_transformer: bool = False  # one of ours, which can take adapters
