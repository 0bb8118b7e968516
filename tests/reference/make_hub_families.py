"""Writes hub_families.npz: what `transformers` makes of seeded images, for each family of encoder.

The tiny models have random weights, which are kept with their config. Of the published models, only
the first features are kept.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import safetensors.numpy
import torch
import transformers as t
from PIL import Image

SIZES = {"hidden_size": 12, "num_hidden_layers": 2, "num_attention_heads": 2, "patch_size": 4}
TEXT = {"hidden_size": 4, "intermediate_size": 4, "num_hidden_layers": 1, "num_attention_heads": 1}
TINY = {
    "dinov2_swiglu": t.Dinov2Config(image_size=28, use_swiglu_ffn=True, **SIZES),
    "registers": t.Dinov2WithRegistersConfig(image_size=28, num_register_tokens=3, **SIZES),
    "vit": t.ViTConfig(image_size=16, intermediate_size=20, qkv_bias=False, **SIZES),
    "siglip": t.SiglipConfig(
        text_config=TEXT | {"vocab_size": 4},
        vision_config=SIZES | {"image_size": 18, "intermediate_size": 20},
    ),
}
PUBLISHED = (
    "facebook/dinov2-with-registers-small",
    "google/vit-base-patch16-224",
    "google/siglip-base-patch16-224",
)


def features(model, pixels):
    """The image's features, and its tokens."""
    with torch.inference_mode():
        if is_siglip := hasattr(model, "vision_model"):
            model = model.vision_model
        found = model.eval()(pixel_values=pixels)
    tokens = found.last_hidden_state
    return (found.pooler_output if is_siglip else tokens[:, 0]).numpy(), tokens.numpy()


torch.manual_seed(0)
rng = np.random.default_rng(0)
found = {"transformers": t.__version__, "pattern": rng.integers(0, 256, (9, 9, 3), np.uint8)}
for name, config in TINY.items():
    model, side = t.AutoModel.from_config(config), 18 if name == "siglip" else 16
    for parameter in model.parameters():
        parameter.data = parameter.data + 0.3 * torch.randn_like(parameter)
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        tensors = safetensors.numpy.load_file(f"{folder}/model.safetensors")
        found[f"{name}:config"] = json.dumps(json.loads(Path(folder, "config.json").read_text()))
    found[f"{name}:weights"] = np.frombuffer(safetensors.numpy.save(tensors), np.uint8)
    found[f"{name}:input"] = x = np.float32(rng.normal(size=(2, side, side, 3)))
    pixels = torch.from_numpy(x).permute(0, 3, 1, 2)
    found[f"{name}:features"], found[f"{name}:tokens"] = features(model, pixels)
for name in PUBLISHED:
    # DINOv2 takes any size, and we give it the whole image.
    whole = {"size": {"height": 70, "width": 70}, "do_center_crop": False} if "dino" in name else {}
    processor = t.AutoImageProcessor.from_pretrained(name, backend="pil", **whole)
    pixels = processor(Image.fromarray(found["pattern"]), return_tensors="pt").pixel_values
    found[name] = features(t.AutoModel.from_pretrained(name), pixels)[0][0, :48]
np.savez_compressed(Path(__file__).with_name("hub_families.npz"), **found)
