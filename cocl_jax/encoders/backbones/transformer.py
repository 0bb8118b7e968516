"""Vision transformers as backbones, with their weights from under the names of `transformers`."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from flax.traverse_util import unflatten_dict

from cocl_jax.encoders.backbones.base import Backbone, ModelSettings, Placement, Variables
from cocl_jax.encoders.kernels import library
from cocl_jax.encoders.vit import Fused, Variant, VisionTransformer
from cocl_jax.errors import UserError
from cocl_jax.support.compiling import has_fused_attention, product_dtype

_RENAMES: tuple[tuple[str, Any], ...] = (
    (r"^(dinov2\w*|vit|vision_model)\.", ""),
    (r"^encoder\.layers?\.(\d+)", lambda match: f"block{int(match[1]):02}"),
    (r"attention\.output\.dense|(self_attn|attention)\.out_proj", "out"),
    (r"self_attn\.([qkv])_proj", lambda x: {"q": "query", "k": "key", "v": "value"}[x[1]]),
    (r"attention\.attention\.|mlp\.", ""),
    (r"intermediate\.dense|weights_in", "fc1"),
    (r"output\.dense|weights_out", "fc2"),
    (r"\.out\.", ".output."),
    (r"layer_scale(\d)\.lambda1", r"gain\1"),
    (r"layernorm_before|layer_norm1", "norm1"),
    (r"layernorm_after|layer_norm2|(?<=head\.)layernorm", "norm2"),
    (r"^(post_)?layernorm", "norm"),
    (r"^embeddings\.position_embedding(s|\.weight)", "embedding.positions"),
    (r"^embeddings\.patch_embedding(s\.projection)?", "embedding.patches"),
    (r"^embeddings\.cls_token", "embedding.class_token"),
    (r"^embeddings\.register_tokens", "embedding.registers"),
    (r"(norm\d?)\.weight", r"\1.scale"),
    (r"weight$", "kernel"),
)
_UNUSED = ("embeddings.mask_token", "classifier.", "pooler.", "text_model.", "logit_")


def entry(
    variant: Variant, hub: str = "", size: int = 0, middle: bool = True, **preprocessing: Any
) -> Backbone:
    """`size` is its own `model.input_size`. Without `middle`, it has no `model.middle_tokens`."""

    def build(model: ModelSettings, placement: Placement) -> VisionTransformer:
        resized = model.input_size or size
        side = resized or model.image_size
        if side % variant.patch and side // variant.patch != variant.grid:
            nearest = max(1, round(side / variant.patch)) * variant.patch
            key = "model.input_size" if resized else "data.image_size"
            remedy = f"a multiple of {variant.patch}, such as {nearest}"
            raise UserError(f"{model.name} needs a {key} that is {remedy}.")
        dtype = product_dtype(model.dtype, placement.platform)
        suits = model.cpu_convolution and placement[:2] == ("cpu", 1) and dtype != np.float32
        kernels = suits and variant.suits_kernels and library.load("transformer")
        may_fuse = dtype != np.float32 and variant.suits_cudnn
        fused: Fused = "cudnn" if may_fuse and has_fused_attention(placement.platform) else None
        has_middle = middle and model.middle_tokens
        return VisionTransformer(variant, dtype, has_middle, kernels, resized, fused)

    names = ["default"] if variant.pools else ["default", "dinov2"]
    preprocessing.setdefault("interpolation", "bicubic")
    return Backbone(
        build,
        (("embedding", "block00"), *((f"block{n:02}",) for n in range(1, variant.depth))),
        weights=dict.fromkeys(names, hub) if hub else {},
        unwanted="text_model." if variant.pools else "",
        convert=lambda tensors, _: convert(tensors),
        predicts_in_float32=False,
        is_transformer=True,
        **preprocessing,
    )


def convert(tensors: Mapping[str, np.ndarray]) -> Variables:
    flat = {}
    for name, tensor in tensors.items():
        for pattern, replacement in _RENAMES:
            name = re.sub(pattern, replacement, name)
        if name.startswith(_UNUSED):
            continue
        x = np.asarray(tensor, np.float32)
        if name.endswith("kernel"):
            x = x.transpose(2, 3, 1, 0).reshape(-1, len(x)) if x.ndim == 4 else x.T
        elif x.ndim == 3:
            x = x[0] if name.endswith(("positions", "registers")) else x[0, 0]
        if "in_proj_" in name:  # SigLIP's pooling keeps three layers in one tensor
            for layer, part in zip(("query", "key", "value"), np.split(x, 3, -1), strict=True):
                flat[f"head.{layer}.{name.rpartition('_')[2]}"] = part
        else:
            flat[name] = x
    params = unflatten_dict({name: np.ascontiguousarray(x) for name, x in flat.items()}, sep=".")
    for block in (x for name, x in params.items() if name.startswith("block") and "query" in x):
        width = len(block["query"].get("kernel", ()))
        for gain in ("gain1", "gain2"):  # only DINOv2 has them
            block.setdefault(gain, np.ones(width, np.float32))
        for layer in ("query", "key", "value"):
            block.get(layer, {}).setdefault("bias", np.zeros(width, np.float32))
    return {"params": params}
