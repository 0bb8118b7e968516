"""A backbone's pretrained weights, from a safetensors file or the Hugging Face hub."""

import dataclasses
import hashlib
import os

import jax
import numpy as np
import safetensors
from flax.traverse_util import flatten_dict

from cocl_jax.encoders import backbones, hub
from cocl_jax.encoders.backbones import joined
from cocl_jax.encoders.backbones.base import ModelSettings, Variables
from cocl_jax.errors import UserError, some
from cocl_jax.support import buckets


def _locate(model: ModelSettings, may_download: bool) -> str:
    source, own = model.pretrained, backbones.of(model)
    if source in own.weights:
        return hub.download(own.weights[source], may_download, unwanted=own.unwanted)
    if owners := [other for other, entry in backbones.BACKBONES.items() if source in entry.weights]:
        raise UserError(f"model.pretrained={source} needs model.name {' or '.join(owners)}.")
    if buckets.is_remote(source) and buckets.filesystem(source).isfile(source):
        return str(buckets.local_copy(source))
    for file in (source, os.path.join(source, "model.safetensors")):
        if os.path.isfile(file):
            return file
    if os.path.isdir(source):
        raise UserError(f"{source} has no model.safetensors. If it has shards, save them as one.")
    if source.endswith((".safetensors", ".pth", ".pt", ".bin")):
        raise UserError(f"model.pretrained names {source}, which does not exist. Check the path.")
    return hub.download(source, may_download, unwanted=own.unwanted)


def require_fit(variables: Variables, model: ModelSettings) -> None:
    """Refuses weights that are not the backbone's, tensor for tensor."""
    backbone = backbones.portable(model)
    x = np.zeros((1, model.image_size, model.image_size, 3), np.float32)
    blank = jax.eval_shape(lambda: backbone.init(jax.random.key(0), x, False, 0, None))
    ours, theirs = (flatten_dict(jax.tree.map(np.shape, x), sep="/") for x in (blank, variables))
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
    if members := joined.members(model.name):
        own = {x.name: dataclasses.replace(model, name=x.name) for x in members}
        return joined.join({name: load_backbone(x, may_download) for name, x in own.items()})
    file = _locate(model, may_download)
    unwanted = backbones.of(model).unwanted or ()
    try:
        with safetensors.safe_open(file, "numpy") as opened:
            names = opened.keys()
            tensors = {x: opened.get_tensor(x) for x in names if not x.startswith(unwanted)}
    except (safetensors.SafetensorError, OSError, TypeError) as error:
        remedy = "Convert it; pickled weights are never loaded."
        raise UserError(f"{file} is not a safetensors file. {remedy}") from error
    variables = backbones.of(model).convert(tensors, model)
    require_fit(variables, model)
    return variables


def fingerprint(variables: Variables) -> str:
    digest = hashlib.sha256()
    for x in jax.tree.leaves(variables):
        digest.update(np.ascontiguousarray(x).data)
    return digest.hexdigest()[:32]
