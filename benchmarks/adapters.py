"""Times a step of `adapters:cifar100lt` beside the same step with `transformers` and PEFT.

python -m benchmarks.adapters [--rounds 5] [--encoder dinov2_base --size 224]

Both sides have random weights, and use a GPU if there is one.
"""

import argparse
import os
from collections.abc import Callable

import numpy as np

from benchmarks.turns import race

_KNOWN, _OUTLIERS, _CLASSES = 64, 8, 100
_WIDTHS = {"dinov2_small": 384, "dinov2_base": 768}


def ours(encoder: str, size: int, count: int) -> Callable[[], object]:
    from benchmarks import ours

    ours.as_the_command_trains()
    keys = {"model.name": encoder, "model.input_size": size}
    return ours.device_steps("adapters:cifar100lt", count, keys)


def pytorch(
    encoder: str, size: int, count: int, dtype: str, compiled: bool
) -> Callable[[], object]:
    """With no augmentation, which is to its advantage."""
    import peft
    import torch
    import transformers
    from torch.nn import functional

    width, device = _WIDTHS[encoder], "cuda" if torch.cuda.is_available() else "cpu"
    shape = {"hidden_size": width, "num_attention_heads": width // 64, "image_size": 518}
    backbone = transformers.Dinov2Model(transformers.Dinov2Config(**shape))
    if dtype == "bfloat16":  # so that no step has to round the frozen weights
        backbone = backbone.to(torch.bfloat16)
    backbone = peft.get_peft_model(backbone, peft.LoraConfig(r=16, target_modules="all-linear"))
    backbone, kernel = backbone.to(device), torch.randn(_CLASSES + 1, width, device=device)
    trained = [kernel.requires_grad_(), *(x for x in backbone.parameters() if x.requires_grad)]
    optimizer = torch.optim.AdamW(trained, 1e-3, fused=True)
    images = torch.rand(_KNOWN + _OUTLIERS, 3, 32, 32, device=device)
    labels = torch.tensor(np.r_[np.arange(_KNOWN), [_CLASSES] * _OUTLIERS], device=device)

    def loss(x: torch.Tensor) -> torch.Tensor:
        with torch.autocast(device, torch.bfloat16, enabled=dtype != "float32"):
            features = backbone(x).pooler_output.float()
        logits = 25 * functional.normalize(features) @ functional.normalize(kernel).T
        each = functional.cross_entropy(logits, labels, reduction="none")
        return each[:_KNOWN].mean() + 0.05 * each[_KNOWN:].mean()

    function = torch.compile(loss) if compiled else loss

    def work() -> float:
        for _ in range(count):
            optimizer.zero_grad()
            (value := function(functional.interpolate(images, size, mode="bicubic"))).backward()
            optimizer.step()
        return value.item()

    return work


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.adapters", description=__doc__)
    parser.add_argument("--encoder", choices=_WIDTHS, default="dinov2_small")
    parser.add_argument("--size", type=int, default=112)
    parser.add_argument("--steps", type=int, default=1, help="in a round; take 50 on a GPU")
    parser.add_argument("--rounds", type=int, default=5)
    flags = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they share the GPU
    same = {"encoder": flags.encoder, "size": flags.size, "count": flags.steps}
    contestants = {"cocl-jax": ("adapters", "ours", same)}
    for dtype, compiled in (("float32", False), ("bfloat16", False), ("bfloat16", True)):
        name = f"PyTorch, {dtype}, compiled" if compiled else f"PyTorch, {dtype}"
        contestants[name] = "adapters", "pytorch", same | {"dtype": dtype, "compiled": compiled}
    title = f"Steps with adapters on {flags.encoder} at {flags.size} pixels, 64 + 8 images"
    print(race(title, contestants, flags.rounds).as_markdown())
