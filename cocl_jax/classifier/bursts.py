"""One verdict for all the frames of a burst."""

import collections
import os
from collections.abc import Hashable, Sequence

import numpy as np

from cocl_jax.classifier.model import Model, Prediction
from cocl_jax.data import decoding, groups
from cocl_jax.data.audit import near_copies
from cocl_jax.data.image_set import ImageRef, ImageSet
from cocl_jax.openset import folds
from cocl_jax.support import partition

_LONGEST_PAUSE = 60  # seconds by EXIF, within a burst


def _by_likeness(model: Model, refs: list[ImageRef]) -> list[str]:
    """Near-identical frames of one folder, with no pause between. Their first names them."""
    features = np.concatenate([x.outputs.features for x in model.encoder.batches(refs)])
    scenes = folds.scenes(features, model.head.learned)
    found = decoding.each(near_copies.time_taken, refs)
    times = np.array([np.nan if isinstance(x, str) else x for x in found])
    folders = np.unique([os.path.dirname(ref.name) for ref in refs], return_inverse=True)[1]
    order = np.lexsort((times, scenes, folders))
    is_same = (np.diff(scenes[order]) == 0) & (np.diff(folders[order]) == 0)
    is_same &= ~(np.diff(times[order]) > _LONGEST_PAUSE)
    bursts = partition.linked(np.stack([order[:-1], order[1:]])[:, is_same], len(refs))
    return [refs[row].name for row in np.unique(bursts, return_index=True)[1][bursts]]


def names_of(model: Model, refs: list[ImageRef], pattern: str, roots: Sequence[str]) -> list[str]:
    """Each image's group. `pattern` is `auto`, or is searched in its path below the `roots`."""
    if pattern == "auto":
        return _by_likeness(model, refs)
    images = groups.by_pattern(ImageSet.of(refs), pattern, roots, must_match=True)
    pairs = zip(np.asarray(images.groups), refs, strict=True)
    return [images.group_names.get(number, ref.name) for number, ref in pairs]


def _verdict(frames: list[Prediction]) -> Prediction:
    """The class with the most confidence in all, and the score and verdict of the median frame."""
    votes = collections.defaultdict[Hashable, float](float)
    for frame in frames:
        votes[frame.label] += frame.confidence or 0
    surest = max(frames, key=lambda x: (votes[x.label], x.confidence))
    by_oddness = sorted(frames, key=lambda x: (x.is_unknown, -(x.p_value or 0), x.ood_score))
    median = by_oddness[(len(frames) - 1) // 2]
    confidence = votes[surest.label] / len(frames)
    return median._replace(label=surest.label, confidence=confidence, candidates=surest.candidates)


def shared(rows: Sequence[Prediction], names: Sequence[str]) -> list[Prediction]:
    """Each readable image gets its group's verdict."""
    pairs, members = [*zip(rows, names, strict=True)], collections.defaultdict(list)
    for row, name in (pair for pair in pairs if not pair[0].error):
        members[name].append(row)
    verdicts = {name: _verdict(frames) for name, frames in members.items()}
    return [row if row.error else verdicts[name]._replace(path=row.path) for row, name in pairs]
