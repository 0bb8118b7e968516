"""Files from the Hugging Face hub, and the config keys that `hf:NAME` stands for."""

import contextlib
import functools
import hashlib
import json
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from cocl_jax.encoders.resnet import ARCHITECTURES
from cocl_jax.encoders.vit import Variant
from cocl_jax.errors import UserError
from cocl_jax.support import cache, progress

_MEGABYTES = 8192
_BLOCK = 2**25  # a request that fails is repeated for so much
PREFIX = "hf:"
_FAMILIES = ("dinov2", "dinov2_with_registers", "vit", "siglip", "siglip_vision_model")
_ACTIVATIONS = {"gelu": "gelu", "gelu_pytorch_tanh": "gelu_tanh"}
_FILTERS = {2: "bilinear", 3: "bicubic"}  # by Pillow's numbers
_WAY_ROUND = (
    "Compute its features with its own library and give them to cocl_jax.OpenSetClassifier, or "
    "write it as a Flax module and name that as model.name=FILE.py:CLASS."
)


def copy_tensors(read: Callable[[int, int], bytes], out: IO[bytes], unwanted: str) -> None:
    """`read(start, stop)` gives the original's bytes. Names that start with `unwanted` stay out."""
    body = 8 + int.from_bytes(read(0, 8), "little")
    header = json.loads(read(8, body))
    kept = {k: x for k, x in header.items() if not k.startswith((unwanted, "__metadata__"))}
    spans: list[list[int]] = []
    size = 0
    for entry in sorted(kept.values(), key=lambda x: x["data_offsets"]):
        start, stop = entry["data_offsets"]
        if spans and spans[-1][1] == start:
            spans[-1][1] = stop
        else:
            spans.append([start, stop])
        entry["data_offsets"] = size, (size := size + stop - start)
    text = json.dumps(kept).encode()
    text += b" " * (-len(text) % 8)
    out.write(len(text).to_bytes(8, "little") + text)
    with progress.bar("Downloading", size // 2**20, " MB") as bar:
        for start, stop in spans:
            for first in range(start, stop, _BLOCK):
                bar.update(out.write(read(body + first, body + min(first + _BLOCK, stop))) // 2**20)


def _reader(url: str) -> Callable[[int, int], bytes]:
    from huggingface_hub import utils

    def read(start: int, stop: int) -> bytes:
        headers = utils.build_hf_headers() | {"Range": f"bytes={start}-{stop - 1}"}
        response = utils.http_backoff("GET", url, headers=headers, timeout=60)
        utils.hf_raise_for_status(response)
        if len(response.content) != stop - start:
            raise ValueError("the server did not send the part of the file that was asked for")
        return response.content

    return read


def _fetch_part(repository: str, revision: str, name: str, unwanted: str, online: bool) -> str:
    """A file in this user's cache. It is named by its source, its commit and its own SHA-256."""
    import huggingface_hub as hub

    folder = cache.cache_folder("weights")
    source = hashlib.sha256(ascii((repository, revision, name, unwanted)).encode()).hexdigest()[:16]
    is_online = online and not hub.is_offline_mode()
    commit = revision if len(revision) == 40 else "*"
    if is_online and commit == "*":
        url = hub.hf_hub_url(repository, name, revision=revision or None)
        with contextlib.suppress(Exception):  # a cached one serves, or the download says why not
            commit = str(hub.get_hf_file_metadata(url).commit_hash)
    for file in sorted(folder.glob(f"{source}-{commit}-*"), key=os.path.getmtime, reverse=True):
        if file.name.endswith(cache.digest_of(file)):
            return str(file)
        file.unlink()
    if not is_online:
        raise FileNotFoundError(name)
    cache.prune(folder, _MEGABYTES)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        commit = (revision or "main") if commit == "*" else commit
        with (partial := Path(scratch, name)).open("wb") as out:
            copy_tensors(_reader(hub.hf_hub_url(repository, name, revision=commit)), out, unwanted)
        return str(partial.replace(folder / f"{source}-{commit}-{cache.digest_of(partial)}"))


def _is_damaged(file: Path) -> bool:
    """The hub's cache links each large file to one that is named by its SHA-256."""
    expected = file.resolve().name
    return bool(re.fullmatch("[0-9a-f]{64}", expected)) and cache.digest_of(file) != expected


def download(
    source: str, may_download: bool, name: str = "model.safetensors", unwanted: str = ""
) -> str:
    """A file of `REPOSITORY[@REVISION]`. The hub's client retries, resumes and keeps a cache.

    Tensors whose names start with `unwanted` are not downloaded.
    """
    import huggingface_hub
    from huggingface_hub import errors

    repository, _, revision = source.partition("@")
    options: Any = {"revision": revision or None, "local_files_only": not may_download}
    fetch = functools.partial(huggingface_hub.hf_hub_download, repository, name, **options)
    try:
        whole = huggingface_hub.try_to_load_from_cache(repository, name, revision=revision or None)
        if unwanted and not isinstance(whole, str):
            return _fetch_part(repository, revision, name, unwanted, may_download)
        if _is_damaged(file := Path(fetch())):
            file.resolve().unlink()
            file.unlink(missing_ok=True)
        return str(file) if file.exists() else fetch()
    except Exception as error:  # the hub's client and its HTTP library raise many kinds
        absent = errors.HFValidationError, errors.RepositoryNotFoundError
        if not may_download:
            cause = "it is not in the cache, and data.download is off"
        elif isinstance(error, errors.GatedRepoError):
            cause = "it is gated, so accept its terms on its page and set HF_TOKEN"
        elif isinstance(error, (*absent, errors.RevisionNotFoundError)):
            cause = "there is no such file, public repository or revision, so check the name"
        elif isinstance(error, errors.RemoteEntryNotFoundError):
            cause = f"it has no {name}"
        elif isinstance(error, OSError) and error.errno:
            cause = f"{error.strerror}, in the folder that HF_HOME names"
        else:
            first_line = str(error.__cause__ or error).strip().partition("\n")[0]
            cause = f"the request failed ({first_line}), so check the network and any proxy"
        remedy = "model.pretrained=FILE" if name.endswith("tensors") else "model.name=hf:FOLDER"
        raise UserError(
            f"Cannot get {source} from the Hugging Face hub: {cause}. Or download its files "
            f"elsewhere, and pass --config.{remedy}."
        ) from error


def variant_of(config: dict[str, Any]) -> Variant:
    """From a `config.json`, which leaves out what is the default in `transformers`."""
    family, config = config["model_type"], config.get("vision_config", config)
    is_dinov2, is_siglip = family.startswith("dinov2"), family.startswith("siglip")
    width = config.get("hidden_size", 768)
    patch = config.get("patch_size", 14 if family == "dinov2" else 16)
    hidden = config.get("intermediate_size", 3072)
    usual = "gelu_pytorch_tanh" if is_siglip else "gelu"
    activation = _ACTIVATIONS[config.get("hidden_act", usual)]
    if is_dinov2:
        hidden = int(width * config.get("mlp_ratio", 4))
    if config.get("use_swiglu_ffn"):
        hidden, activation = (int(hidden * 2 / 3) + 7) // 8 * 8, "swiglu"
    has_registers = family == "dinov2_with_registers"
    return Variant(
        width,
        config.get("num_hidden_layers", 12),
        config.get("num_attention_heads", 12),
        hidden,
        patch,
        config.get("image_size", 224) // patch,
        activation,
        config.get("layer_norm_eps", 1e-12 if family == "vit" else 1e-6),
        config.get("num_register_tokens", 4) if has_registers else 0,
        pools=is_siglip,
        antialias=has_registers,
    )


def _preprocessing(read: Callable[[str], Any]) -> dict[str, Any]:
    try:  # in the order of `transformers`
        steps = read("processor_config.json")["image_processor"]
    except (UserError, FileNotFoundError, KeyError):
        steps = read("preprocessor_config.json")
    mean, std = steps.get("image_mean", 0.5), steps.get("image_std", 0.5)
    mean, std = (mean, std) if steps.get("do_normalize", True) else (0, 1)
    white = 255 * (steps.get("rescale_factor", 1 / 255) if steps.get("do_rescale", True) else 1)
    mean, std = ((np.ones(3) * x / white).round(9).tolist() for x in (mean, std))
    return {"mean": mean, "std": std, "interpolation": _FILTERS[steps.get("resample", 2)]}


def keys_of(name: str, size_key: str, image_size: int, may_download: bool) -> dict[str, Any]:
    """All that the network needs is among these keys, so that its run opens with no network."""
    source = name.removeprefix(PREFIX)

    def read(file: str) -> Any:
        is_local = os.path.isdir(source)
        path = Path(source, file) if is_local else Path(download(source, may_download, file))
        return json.loads(path.read_bytes())

    try:
        config = read("config.json")
        family = config.get("model_type") or config["architecture"]
        if family in ARCHITECTURES:  # one of timm's
            keys = {"model.name": family, "model.width": 64, "model.stem": "imagenet"}
            return keys | {"model.pretrained": source}
        if family not in _FAMILIES:
            raise UserError(
                f"{source} is a {family} model, and hf:NAME builds only DINOv2, ViT, SigLIP and "
                f"timm's {', '.join(ARCHITECTURES)}. {_WAY_ROUND}"
            )
        architecture = variant_of(config)._asdict() | _preprocessing(read)
    except (OSError, json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"Cannot use the config of {source} ({error!r}). {_WAY_ROUND}") from error
    if not family.startswith("dinov2"):  # which alone was trained for any size
        image_size = config.get("vision_config", config).get("image_size", 224)
    elif image_size % architecture["patch"]:
        image_size = 224
    keys = {"model.architecture": json.dumps(architecture), size_key: image_size}
    return keys | {"model.pretrained": source}
