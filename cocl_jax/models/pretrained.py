"""A backbone's pretrained weights, from a safetensors file or the Hugging Face hub."""

import dataclasses
import functools
import hashlib
import os
import re
from pathlib import Path

import jax
import numpy as np
import safetensors.numpy
from flax.traverse_util import flatten_dict

from cocl_jax.errors import UserError, some
from cocl_jax.models import backbones
from cocl_jax.models.backbones.base import ModelSettings, Placement, Variables
from cocl_jax.support import buckets


def _is_damaged(file: Path) -> bool:
    """The hub's cache links each file to one that is named by its SHA-256."""
    if not re.fullmatch("[0-9a-f]{64}", expected := file.resolve().name):
        return False
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest() != expected


def _from_hub(source: str, may_download: bool) -> str:
    """`REPOSITORY[@REVISION]`. The hub's client retries, resumes and keeps a cache."""
    import huggingface_hub
    from huggingface_hub import errors

    repository, _, revision = source.partition("@")
    fetch = functools.partial(
        huggingface_hub.hf_hub_download,
        repository,
        "model.safetensors",
        revision=revision or None,
        local_files_only=not may_download,
    )
    try:
        if _is_damaged(file := Path(fetch())):
            file.resolve().unlink()
            file.unlink(missing_ok=True)
        return str(file) if file.exists() else fetch()
    except Exception as error:  # the hub's client and its HTTP library raise many kinds
        absent = errors.HFValidationError, errors.RepositoryNotFoundError
        if not may_download:
            cause = "it is not in the cache, and data.download is off"
        elif isinstance(error, (*absent, errors.RevisionNotFoundError)):
            cause = "there is no such file, public repository or revision, so check the name"
        elif isinstance(error, OSError) and error.errno:
            cause = f"{error.strerror}, in the folder that HF_HOME names"
        else:
            first_line = str(error.__cause__ or error).strip().partition("\n")[0]
            cause = f"the request failed ({first_line}), so check the network and any proxy"
        raise UserError(
            f"Cannot get {source} from the Hugging Face hub: {cause}. Or download its "
            "model.safetensors elsewhere, and pass --config.model.pretrained=FILE."
        ) from error


def _locate(source: str, name: str, may_download: bool) -> str:
    if source in (own := backbones.find(name).weights):
        return _from_hub(own[source], may_download)
    if owners := [other for other, entry in backbones.BACKBONES.items() if source in entry.weights]:
        raise UserError(f"model.pretrained={source} needs model.name {' or '.join(owners)}.")
    if buckets.is_remote(source) and buckets.filesystem(source).isfile(source):
        return str(buckets.local_copy(source))
    for file in (source, os.path.join(source, "model.safetensors")):
        if os.path.isfile(file):
            return file
    if source.endswith((".safetensors", ".pth", ".pt", ".bin")):
        raise UserError(f"model.pretrained names {source}, which does not exist. Check the path.")
    return _from_hub(source, may_download)


def require_fit(variables: Variables, model: ModelSettings) -> None:
    """Refuses weights that are not the backbone's, tensor for tensor."""
    plain = dataclasses.replace(model, cpu_convolution=False)
    backbone = backbones.find(model.name).build(plain, Placement("cpu"))
    x = np.zeros((1, model.image_size, model.image_size, 3), np.float32)
    blank = jax.eval_shape(lambda: backbone.init(jax.random.key(0), x, False, 0, None))
    ours, theirs = (
        {name: x.shape for name, x in flatten_dict(tree, sep="/").items()}
        for tree in (blank, variables)
    )
    problems = {
        "it has no": sorted(theirs.keys() - ours.keys()),
        "they lack": sorted(ours.keys() - theirs.keys()),
        "the shape differs of": [k for k in ours if theirs.get(k, ours[k]) != ours[k]],
    }
    if found := [f"{problem} {some(names)}" for problem, names in problems.items() if names]:
        raise UserError(
            f"These weights do not fit the network: {'; '.join(found)}. Use those of the plain "
            "architecture."
        )


def load_backbone(model: ModelSettings, may_download: bool) -> Variables:
    file = _locate(model.pretrained, model.name, may_download)
    try:
        tensors = safetensors.numpy.load_file(file)
    except (safetensors.SafetensorError, OSError, TypeError) as error:
        raise UserError(
            f"{file} is not a safetensors file; pickled weights are never loaded. Convert it."
        ) from error
    variables = backbones.find(model.name).convert(tensors, model)
    require_fit(variables, model)
    return variables


def fingerprint(variables: Variables) -> str:
    digest = hashlib.sha256()
    for x in jax.tree.leaves(variables):
        digest.update(x.tobytes())
    return digest.hexdigest()[:32]
