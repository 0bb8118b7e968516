"""Features on this user's disk, by the image's content and by what computed them."""

import dataclasses
import hashlib
import importlib.metadata
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cocl_jax.data import contents
from cocl_jax.data.image_io import Raw
from cocl_jax.data.image_set import ImageRef
from cocl_jax.data.pipeline import decoding
from cocl_jax.encoders import backbones, pretrained
from cocl_jax.encoders.backbones.base import ModelSettings, Variables
from cocl_jax.support import cache, private, python_files
from cocl_jax.support.compiling import product_dtype

_PACKAGE = Path(__file__).parents[1]
# All of our code that lies between a file's bytes and its features.
_SOURCES = ("data/image_io.py", "data/bands.py", "data/boxes.py", "data/profiles.py")
_SOURCES += ("classifier/extractor.py", "encoders/**/*.*", "support/compiling.py")  # type: ignore[assignment]
_LIBRARIES = ("pillow", "jaxlib")


def open_store() -> cache.Store:
    return cache.Store("features", private.megabytes("COCL_FEATURE_CACHE_MEGABYTES", 2048))


def identity(model: ModelSettings, variables: Variables) -> str:
    """Changes with anything that changes the features of some pixels."""
    files = sorted(x for pattern in _SOURCES for x in _PACKAGE.glob(pattern) if x.suffix != ".pyc")
    files += [own[0]] if (own := python_files.split(model.name)) else []
    code = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    backbone, platform = backbones.of(model), jax.default_backend()
    network = dataclasses.replace(model, pretrained="", frozen_stages=0, classifier="")
    weights = pretrained.fingerprint({name: x["backbone"] for name, x in variables.items()})
    arithmetic = platform, product_dtype(model.dtype, platform)
    versions = [*map(importlib.metadata.version, _LIBRARIES)]
    return ascii((code, versions, network, weights, backbone.mean, backbone.std, arithmetic))


def features(
    refs: Sequence[ImageRef],
    decoder: decoding.Decoder,
    compute: Callable[[np.ndarray], np.ndarray],
    identity: str,
    batch_size: int,
) -> list[np.ndarray | str]:
    """Each image's features, or why it cannot be read."""
    salt = repr(
        (identity, decoder.size, decoder.rule, decoder.interpolation, decoder.pixel_rules)
    ).encode()

    def key_of(raw: Raw) -> bytes:
        content = raw if isinstance(raw, bytes) else decoder.resized(raw).tobytes()
        return hashlib.sha256(salt + content).digest()

    def key(ref: ImageRef, digest: bytes | None) -> bytes | str:
        return hashlib.sha256(salt + digest).digest() if digest else decoding.attempt(ref, key_of)

    with ThreadPoolExecutor(decoding.thread_count(decoder.threads)) as pool:
        keys = [*pool.map(key, refs, contents.digests(refs))]
    store = open_store()
    stored = store.get([x for x in keys if isinstance(x, bytes)])
    found: dict[Any, np.ndarray | str] = {
        k: np.frombuffer(x, np.float32) for k, x in stored.items()
    }
    new = {
        k: ref for k, ref in zip(keys, refs, strict=True) if isinstance(k, bytes) and k not in found
    }
    order = iter(new)
    for batch in decoder.batches(new.values(), batch_size):
        computed = zip(batch.errors, compute(batch.pixels), strict=True)
        results = {next(order): error or x for error, x in computed}
        store.put({k: x.tobytes() for k, x in results.items() if not isinstance(x, str)})
        found |= results
    return [found.get(k, k) for k in keys]  # type: ignore[arg-type]
