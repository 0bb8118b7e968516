"""ImageNet weights, from a safetensors file or the Hugging Face hub."""

import hashlib
import os
from collections.abc import Mapping
from typing import Any

import jax
import safetensors.numpy

from cocl_jax.errors import UserError
from cocl_jax.models import torch_weights
from cocl_jax.models.network import Variables

_IMAGENET = {"resnet18": "timm/resnet18.a1_in1k", "resnet50": "timm/resnet50.a1_in1k"}


def _locate(source: str, architecture: str, may_download: bool) -> str:
    if os.path.exists(source):
        return source
    if source.endswith((".safetensors", ".pth", ".pt", ".bin")):
        raise UserError(f"model.pretrained names {source}, which does not exist. Check the path.")
    if source == "imagenet" and architecture not in _IMAGENET:
        raise UserError(f"model.pretrained=imagenet needs model.name {' or '.join(_IMAGENET)}.")
    repository = _IMAGENET[architecture] if source == "imagenet" else source
    import huggingface_hub

    for cached_only in (True, False) if may_download else (True,):
        try:
            return huggingface_hub.hf_hub_download(
                repository, "model.safetensors", local_files_only=cached_only
            )
        except Exception:  # the hub's client and its HTTP library raise many kinds
            continue
    raise UserError(
        f"Cannot get {repository} from the Hugging Face hub. Download its model.safetensors "
        "elsewhere and pass --config.model.pretrained=FILE."
    )


def load_backbone(model: Mapping[str, Any], may_download: bool) -> Variables:
    """The backbone's variables for `config.model`."""
    file = _locate(model["pretrained"], model["name"], may_download)
    try:
        tensors = safetensors.numpy.load_file(file)
    except (safetensors.SafetensorError, OSError, TypeError) as error:
        raise UserError(
            f"{file} is not a safetensors file; pickled weights are never loaded. Convert it."
        ) from error
    variables = torch_weights.to_variables(tensors)
    found = torch_weights.describe(variables)
    if flags := [f"--config.model.{k}={value}" for k, value in found.items() if model[k] != value]:
        raise UserError(f"The weights in {file} are for another network. Add {' '.join(flags)}")
    return {collection: tree["backbone"] for collection, tree in variables.items()}


def fingerprint(variables: Variables) -> str:
    content = b"".join(x.tobytes() for x in jax.tree.leaves(variables))
    return hashlib.sha256(content).hexdigest()[:32]
