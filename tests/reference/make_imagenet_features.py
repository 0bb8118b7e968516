"""Writes imagenet_features.npz: what PyTorch computes from timm/resnet18.a1_in1k's weights."""

from pathlib import Path

import numpy as np

if __name__ == "__main__":
    import torch
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file
    from torch.nn import functional

    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))

    def layer(x, conv, norm, stride=1):
        kernel = weights[f"{conv}.weight"]
        x = functional.conv2d(x, kernel, None, stride, kernel.shape[-1] // 2)
        parts = ("running_mean", "running_var", "weight", "bias")
        return functional.batch_norm(x, *(weights[f"{norm}.{part}"] for part in parts))

    patches = np.random.default_rng(0).integers(0, 256, (2, 10, 10, 3), np.uint8)
    images = patches.repeat(10, axis=1).repeat(10, axis=2)
    normalised = (images / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)
    x = torch.tensor(normalised).float().permute(0, 3, 1, 2)
    x = functional.max_pool2d(layer(x, "conv1", "bn1", 2).relu(), 3, 2, 1)
    for stage, block in np.ndindex(4, 2):
        name, stride = f"layer{stage + 1}.{block}", 2 if stage and not block else 1
        y = layer(x, f"{name}.conv1", f"{name}.bn1", stride).relu()
        y = layer(y, f"{name}.conv2", f"{name}.bn2")
        if stride == 2:
            x = layer(x, f"{name}.downsample.0", f"{name}.downsample.1", 2)
        x = (x + y).relu()
    path = Path(__file__).with_name("imagenet_features.npz")
    np.savez_compressed(path, images=images, features=x.mean((2, 3)).numpy())
