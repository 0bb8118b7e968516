"""Fits a model again with more images, from the features that it has kept of the others."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from cocl_jax.classifier import fitting
from cocl_jax.classifier.examples import Examples, Rows, thumbnail
from cocl_jax.classifier.model import AnyModel, Model
from cocl_jax.data import contents, groups, splits
from cocl_jax.data.audit import near_copies
from cocl_jax.data.image_set import ImageSet, class_order, comparable
from cocl_jax.data.learnt import Learnt
from cocl_jax.errors import UserError
from cocl_jax.openset import folds

_SAME_FEATURES = 1e-4  # of the largest one


def _with_known_spellings(images: ImageSet, known: tuple[str, ...]) -> ImageSet:
    """Numbered by the known classes and the new ones together."""
    spelt = {comparable(name): name for name in known}
    given = [spelt.get(comparable(x), x) for x in images.classes() if x]
    is_new = not {*given} <= {*known}
    return images.relabelled(given, class_order([*known, *given]) if is_new else known)


def _new_rows(model: Model, images: ImageSet) -> tuple[ImageSet, Rows]:
    """The readable images. One that lies in a group of the user's keeps that group's number."""
    decoder, old = model.settings.decoder, model.examples.train
    part = model.encoder.extract(contents.hashed(images), "new")
    found = near_copies.find(part.images, decoder.pixel_rules)
    images = groups.with_photos({"new": part.images}, found)["new"]
    rows = Rows.of(part._replace(images=images))
    is_named = np.isin(rows.groups, [*images.group_names])
    thumbnails = [thumbnail(decoder.resized(ref.read()), lossless=True) for ref in images.refs]
    photos = rows.photos + old.photos.max() + 1
    own = np.where(is_named, rows.groups, rows.photos + old.groups.max() + 1)
    return images, rows._replace(groups=own, photos=photos, thumbnails=np.array(thumbnails, object))


def _without(rows: Rows, copies: set[str], new: Rows) -> Rows:
    """An image that is given again has only its new role and class."""
    is_given = np.array([md5 in copies for md5 in rows.hashes], bool)
    tolerance = _SAME_FEATURES * abs(new.features).max()
    for features in new.features:  # the same pixels in any other file give the same features
        near = np.flatnonzero(abs(rows.features[:, 0] - features[0]) <= tolerance)
        is_given[near] |= abs(rows.features[near] - features).max(axis=1) <= tolerance
    return rows.take(~is_given)


def _renumbered(examples: Examples, numbers: np.ndarray) -> Examples:
    """`numbers` has each class's new label, or -1 for a class that is gone."""
    train, held_out = (x._replace(labels=numbers[x.labels]) for x in examples[:2])
    return examples._replace(train=train, held_out=held_out.take(held_out.labels >= 0))


def add(model: AnyModel, images: ImageSet, sources: Sequence[str]) -> AnyModel:
    """`sources` are the paths that the images were named by, if any."""
    if model.encoder.step or model.settings.eval.head == "network":
        raise UserError(
            "A trained network cannot take new images without training. Train it again with "
            "them, as in --config.data.train=OLD,NEW, or use --config=photos."
        )
    rules, old = model.settings.decoder.pixel_rules, model.examples.train
    images = _with_known_spellings(splits.labelled(images, "The call of add"), model.class_names)
    if pattern := model.settings.sets.groups:
        images = groups.by_pattern(images, pattern, sources, is_training=False)
    images, new = _new_rows(model, images)
    copies = model.learnt.copies(images, rules) if model.learnt else []
    group_of = dict(zip(old.hashes, old.groups, strict=True))
    for row, md5 in copies:
        new.groups[row] = group_of.get(md5, new.groups[row])

    names = images.class_names
    examples = _renumbered(model.examples, np.array([*map(names.index, model.class_names)]))
    examples = examples.map(lambda rows: _without(rows, {md5 for _, md5 in copies}, new))
    train = Rows(*map(np.concatenate, zip(examples.train, new, strict=True)))
    examples = examples._replace(train=train.take(np.argsort(train.labels, kind="stable")))
    is_left = np.bincount(train.labels, minlength=len(names)) > 0  # a whole class may be renamed
    examples = _renumbered(examples, np.where(is_left, np.cumsum(is_left) - 1, -1))
    finds_groups = examples.finds_groups and not images.group_names
    if finds_groups:
        train = examples.train
        alike = folds.groups_of(train.features, train.labels, train.photos)
        examples = examples._replace(train=train._replace(groups=alike))

    learnt = model.learnt and model.learnt + Learnt.of([images], rules)
    names = tuple(np.array(names, object)[is_left])
    grown = dataclasses.replace(model, class_names=names, learnt=learnt)
    return fitting.refit(grown, examples._replace(finds_groups=finds_groups))
