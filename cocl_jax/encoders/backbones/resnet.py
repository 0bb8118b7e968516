"""The ResNets as backbones, and their weights from under PyTorch's names."""

import re
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax.traverse_util import unflatten_dict

from cocl_jax.encoders.backbones.base import Backbone, ModelSettings, Placement, Variables
from cocl_jax.encoders.kernels import library
from cocl_jax.encoders.resnet import ARCHITECTURES, ResNet
from cocl_jax.errors import UserError
from cocl_jax.support.compiling import dtype_for

_RENAMES = (
    (r"^module\.", ""),
    (r"^weight$", "prototypes"),
    (r"^(linear|fc)\.", "classifier."),
    (r"(shortcut|downsample)\.0", "shortcut_conv"),
    (r"(shortcut|downsample)\.1", "shortcut_bn"),
    (r"^layer(\d)\.(\d+)", r"layer\1_\2"),
    (r"^(?=layer\d|conv1\.|bn1\.)", "backbone."),
)


def entry(imagenet: str | None = None) -> Backbone:
    stages = (("conv1", "bn1", "layer1"), ("layer2",), ("layer3",), ("layer4",))
    weights = dict.fromkeys(("imagenet", "default"), imagenet) if imagenet else {}
    return Backbone(_build, stages, weights=weights, convert=_convert)


def _build(model: ModelSettings, placement: Placement) -> ResNet:
    # XLA cannot split a kernel's batch between devices.
    kernels = model.cpu_convolution and placement[:2] == ("cpu", 1) and library.load()
    dtype = dtype_for(model.dtype, placement.platform)
    if kernels and model.dtype != "float32" and library.has_bfloat16():
        dtype = jnp.bfloat16
    return ResNet(model.name, model.width, model.stem, dtype, placement.axis_name, kernels)


def _convert(tensors: Mapping[str, np.ndarray], model: ModelSettings) -> Variables:
    variables = to_variables(tensors)
    found = _describe(variables).items()
    if flags := [f"--config.model.{key}={x}" for key, x in found if vars(model)[key] != x]:
        raise UserError(f"These weights are for another network. Add {' '.join(flags)}")
    return {collection: tree["backbone"] for collection, tree in variables.items()}


def from_authors(state_dict: Mapping[str, Any]) -> tuple[Variables, dict[str, Any]]:
    """A whole network of COCL's authors, and the config that it needs."""
    variables = to_variables(state_dict)
    variables["params"].pop("prototypes", None)  # only training uses them
    model = _describe(variables)
    data = {"image_size": 224, "resize": "center_crop"} if model["stem"] == "imagenet" else {}
    return variables, {"model": model, "data": data}


def to_variables(state_dict: Mapping[str, Any]) -> Variables:
    """Converts the ResNets of COCL's authors, torchvision and timm. Other tensors are dropped."""
    flat = {}
    for name, tensor in state_dict.items():
        for pattern, replacement in _RENAMES:
            name = re.sub(pattern, replacement, name)
        *layer, leaf = name.split(".")
        known = name.startswith(("backbone.", "classifier.")) or name == "prototypes"
        if not known or leaf == "num_batches_tracked":
            continue
        array, collection = np.asarray(tensor, np.float32), "params"
        if leaf.startswith("running_"):
            collection, leaf = "batch_stats", leaf.removeprefix("running_")
        elif leaf == "weight" and array.ndim == 1:
            leaf = "scale"
        elif leaf == "weight":
            leaf, array = "kernel", array.transpose(2, 3, 1, 0) if array.ndim == 4 else array.T
        flat[(collection, *layer, leaf)] = array
    if ("params", "backbone", "conv1", "kernel") not in flat:
        raise UserError(
            "These are not a ResNet's weights: there is no conv1.weight. "
            "From the authors' latest.pth, pass the entry `model`."
        )
    return unflatten_dict(flat)


def _describe(variables: Variables) -> dict[str, Any]:
    """The `name`, `width` and `stem` of `config.model` that these variables belong to."""
    backbone = variables["params"]["backbone"]
    depths = tuple(sum(key.startswith(f"layer{n}_") for key in backbone) for n in range(1, 5))
    shape = (depths, "conv3" in backbone.get("layer1_0", {}))
    size, _, _, width = backbone["conv1"]["kernel"].shape
    for name, architecture in ARCHITECTURES.items():
        if architecture == shape:
            return {"name": name, "width": width, "stem": "cifar" if size == 3 else "imagenet"}
    raise UserError(f"These weights have {depths} blocks. Use one of {', '.join(ARCHITECTURES)}.")
