"""The PyTorch side: COCL's `released` variant on ResNet-18. Its step has no augmentation."""

import math
import random
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import nn
from torch._inductor import config as inductor
from torch.nn import functional

from cocl_jax.support import allocator

CLASSES, HEAD, TAIL = 100, 40, 40
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def _layer(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs))


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.first, self.second = _layer(inputs, outputs, 3, stride), _layer(outputs, outputs, 3, 1)
        self.shortcut = nn.Identity() if stride == 1 else _layer(inputs, outputs, 1, stride)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (self.second(self.first(x).relu()) + self.shortcut(x)).relu()


class Network(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        widths = [width * factor for factor in (1, 1, 1, 2, 2, 4, 4, 8, 8)]
        self.body = nn.Sequential(
            _layer(3, width, 3, 1), nn.ReLU(), *map(Block, widths, widths[1:])
        )
        last = widths[-1]
        self.classifier = nn.Linear(last, CLASSES + 1)
        self.prototypes = nn.Parameter(torch.randn(TAIL, last))

    def forward(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        features = self.body(x).mean((2, 3))
        return self.classifier(features).float(), features.float()


def _by_halves(x: torch.Tensor) -> torch.Tensor:
    return functional.normalize(x.unflatten(1, (2, -1)), dim=2).flatten(1)


def cocl_loss(logits, features, labels, prototypes):
    """No shape depends on the labels, so that a GPU never waits for one."""
    count = len(labels)
    known, outliers = features.split([count, len(logits) - count])
    similarities = _by_halves(known) @ _by_halves(torch.cat([prototypes, outliers])).T
    is_tail, targets = labels >= CLASSES - TAIL, (labels - CLASSES + TAIL).clamp(min=0)
    each = functional.cross_entropy(similarities / 0.07, targets, reduction="none")
    draws = torch.rand(len(outliers), count, device=labels.device) + (labels < HEAD)
    products = outliers @ outliers.T
    farthest = outliers[(products.diagonal() - 2 * products).argmax(1)]
    gap = (outliers - farthest).norm(dim=1) - (outliers - known[draws.argmax(1)]).norm(dim=1)
    return (
        functional.cross_entropy(logits[:count], labels)
        - 0.05 * logits[count:].log_softmax(1)[:, -1].mean()
        + 0.05 * (each * is_tail).sum() / is_tail.sum().clamp(min=1)
        + 0.1 * (gap + 1).relu().mean()
    )


def _prepared(width: int, count: int, tuned: bool) -> tuple[Network, torch.Tensor]:
    if tuned and not torch.cuda.is_available():
        allocator.keep_freed_memory()
    layout = torch.channels_last if tuned else torch.contiguous_format
    x = torch.randn(count, 3, 32, 32).contiguous(memory_format=layout)
    return Network(width).to(memory_format=layout), x


def train_step(width: int, tuned: str = "", compiled: bool = False) -> Callable[[], object]:
    """`tuned` names a precision, and brings channels-last and our allocator settings."""
    (network, x), labels = _prepared(width, 384, bool(tuned)), torch.arange(128) % CLASSES
    optimizer = torch.optim.Adam(network.parameters(), 1e-3, weight_decay=5e-4)
    forward = torch.compile(network) if compiled else network

    def work() -> None:
        with torch.autocast("cpu", torch.bfloat16, enabled=tuned == "bfloat16"):
            outputs = forward(x)
        optimizer.zero_grad()
        cocl_loss(*outputs, labels, network.prototypes).backward()
        optimizer.step()

    return work


def device_steps(count: int, graphs: bool = False) -> Callable[[], object]:
    """With torch.compile, channels-last, bfloat16 and fused Adam, on one GPU if it finds one."""
    torch.backends.cudnn.benchmark = True
    network, x = (each.to(DEVICE) for each in _prepared(64, 384, tuned=True))
    labels = torch.arange(128, device=DEVICE) % CLASSES
    optimizer = torch.optim.Adam(network.parameters(), 1e-3, weight_decay=5e-4, fused=True)

    @torch.compile(mode="reduce-overhead" if graphs else None)
    def loss() -> torch.Tensor:
        with torch.autocast(DEVICE, torch.bfloat16):
            outputs = network(x)
        return cocl_loss(*outputs, labels, network.prototypes)

    def work() -> float:
        for _ in range(count):
            optimizer.zero_grad()
            (value := loss()).backward()
            optimizer.step()
        return value.item()  # waits for the device

    return work


def compiled_step_time() -> dict:
    count, rounds = (50, 7) if DEVICE == "cuda" else (1, 2)
    work = device_steps(count, graphs=DEVICE == "cuda")
    seconds = timeit.repeat(work, number=1, repeat=1 + rounds)[1:]
    return {"device": DEVICE, "torch": torch.__version__, "seconds": np.median(seconds) / count}


def encoding(width: int, count: int) -> Callable[[], object]:
    """DINOv2 with random weights, from uint8 pixels on the host to features on the host."""
    from transformers import Dinov2Config, Dinov2Model

    config = Dinov2Config(hidden_size=width, num_attention_heads=width // 64, image_size=518)
    model = Dinov2Model(config).to(DEVICE, torch.bfloat16).eval()
    pixels = torch.randint(0, 256, (count, 280, 280, 3), dtype=torch.uint8)

    @torch.inference_mode()
    def work() -> object:
        batches = (x.to(DEVICE).permute(0, 3, 1, 2).bfloat16() / 255 for x in pixels.split(64))
        return [model(x).pooler_output.cpu() for x in batches]

    return work


def scoring(count: int, tuned: str = "", compiled: bool = False) -> Callable[[], object]:
    """Compiling with frozen weights folds BatchNorm, and packs the kernels once."""
    network, x = _prepared(64, count, bool(tuned))
    network.eval()
    if compiled:
        inductor.freezing = True
        network = torch.compile(network)

    def work() -> None:
        with torch.no_grad(), torch.autocast("cpu", torch.bfloat16, enabled=tuned == "bfloat16"):
            for batch in x.split(128):
                network(batch)

    return work


class _Crops(torch.utils.data.Dataset):
    """Pillow's decoding and a random resized crop, as torchvision does them, and nothing more."""

    def __init__(self, folder: str, length: int) -> None:
        self.files, self.length = sorted(Path(folder).rglob("*.JPEG")), length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> torch.Tensor:
        image = Image.open(self.files[index % len(self.files)]).convert("RGB")
        for _ in range(10):
            area = image.width * image.height * random.uniform(0.2, 1)
            aspect = math.exp(random.uniform(-1, 1) * math.log(4 / 3))
            across, down = round(math.sqrt(area * aspect)), round(math.sqrt(area / aspect))
            if across <= image.width and down <= image.height:
                left, top = (
                    random.randint(0, image.width - across),
                    random.randint(0, image.height - down),
                )
                image = image.crop((left, top, left + across, top + down))
                break
        return torch.from_numpy(np.array(image.resize((224, 224), Image.Resampling.BILINEAR)))


def decoding(folder: str, cores: int, batches: int) -> Callable[[], object]:
    crops = _Crops(folder, 32 * batches)
    loader = torch.utils.data.DataLoader(
        crops, 32, True, num_workers=cores, persistent_workers=True
    )
    return lambda: sum(1 for _ in loader)
