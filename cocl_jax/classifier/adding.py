"""Fits a model again with more images or for a new site, from the features that it has kept."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cocl_jax.classifier import extractor, fitting
from cocl_jax.classifier.model import AnyModel, Examples, Model, Rows, thumbnail
from cocl_jax.data import contents, groups, splits
from cocl_jax.data.audit import near_copies
from cocl_jax.data.contents import Learnt
from cocl_jax.data.decoding import in_threads
from cocl_jax.data.image_set import ImageSet, class_name, class_order, comparable
from cocl_jax.errors import UserError, log, some
from cocl_jax.openset import adaptation, discriminant, folds

_SAME_FEATURES = 1e-4  # of the largest one
_FEWEST_OF_A_SITE, _MOST_OF_A_SITE, _ENOUGH_KNOWN = 20, 5000, 8


def _new_rows(model: Model, images: ImageSet) -> tuple[ImageSet, Rows]:
    """The readable images. One that lies in a group of the user's keeps that group's number."""
    decoder, old = model.settings.decoder, model.examples.train
    part = model.encoder.extract(contents.hashed(images), "new")
    found = near_copies.find(part.images, decoder.pixel_rules)
    images = groups.with_photos({"new": part.images}, found)["new"]
    rows = Rows.of(part._replace(images=images))
    is_named = np.isin(rows.groups, [*images.group_names])
    refs = images.refs
    thumbnails = in_threads(lambda x: thumbnail(decoder.resized(x.read()), lossless=True), refs)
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


def _require_discriminant(model: Model) -> discriminant.Discriminant:
    if model.encoder.step or not isinstance(model.head.learned, discriminant.Discriminant):
        raise UserError(
            "A trained network cannot take new images without training. Train it again with "
            "them, as in --config.data.train=OLD,NEW, or use --config=photos."
        )
    return model.head.learned


def _grown(model: AnyModel, images: ImageSet) -> AnyModel:
    """With these among its examples, but not yet fitted. One with no class is an outlier."""
    rules, old = model.settings.decoder.pixel_rules, model.examples.train
    spelt = {comparable(name): name for name in model.class_names}
    given = [x and spelt.get(comparable(x), x) for x in images.classes()]
    names = model.class_names
    names = names if {*given} <= {*names, None} else class_order([*names, *filter(None, given)])
    images, new = _new_rows(model, images.relabelled(given, names))
    copies = model.learnt.copies(images, rules) if model.learnt else []
    group_of = dict(zip(old.hashes, old.groups, strict=True))
    for row, md5 in copies:
        new.groups[row] = group_of.get(md5, new.groups[row])

    examples = _renumbered(model.examples, np.array([*map(names.index, model.class_names)]))
    examples = examples.map(lambda rows: _without(rows, {md5 for _, md5 in copies}, new))
    train = examples.train.followed_by(new.take(new.labels >= 0))
    outliers = examples.outliers.followed_by(new.take(new.labels < 0))
    examples = examples._replace(train=train.take(np.argsort(train.labels, kind="stable")))
    is_left = np.bincount(train.labels, minlength=len(names)) > 0  # a whole class may be renamed
    examples = _renumbered(examples, np.where(is_left, np.cumsum(is_left) - 1, -1))
    train, finds_groups = examples.train, examples.finds_groups and not images.group_names
    if finds_groups:
        train = train._replace(groups=folds.groups_of(train.features, train.labels, train.photos))

    kept = examples._replace(train=train, outliers=outliers, finds_groups=finds_groups)
    learnt = model.learnt and model.learnt + Learnt.of([images], rules)
    names = tuple(np.array(names, object)[is_left])
    return dataclasses.replace(model, class_names=names, learnt=learnt, kept=kept)


def add(model: AnyModel, images: ImageSet, sources: Sequence[str]) -> AnyModel:
    """`sources` are the paths that the images were named by, if any."""
    _require_discriminant(model)
    images = splits.labelled(images, "The call of add")
    if pattern := model.settings.sets.groups:
        images = groups.by_pattern(images, pattern, sources, must_match=False)
    grown = _grown(model, images)
    return fitting.refit(grown, grown.examples)


def _of_site(model: Model, images: ImageSet, asked: Any) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their features: the `asked` ones, and one for each scene of a sample of the rest."""
    head, count = _require_discriminant(model), len(images)
    rows = np.union1d(np.random.default_rng(0).permutation(count)[:_MOST_OF_A_SITE], asked)
    numbered = dataclasses.replace(images, labels=np.arange(count)).take(rows.astype(int))
    readable, outputs = model.encoder.extract(numbered, "new")
    rows, scenes = readable.labels, folds.scenes(outputs.features, head)
    if (different := len(np.unique(scenes))) < _FEWEST_OF_A_SITE:
        raise UserError(
            f"{different} different photos are too few to judge a site by. Give at least "
            f"{_FEWEST_OF_A_SITE}, or add labelled ones with `cocl add`."
        )
    is_kept = (scenes == np.arange(len(rows))) | np.isin(rows, asked)
    return rows[is_kept], outputs.features[is_kept]


def select(model: Model, images: ImageSet, count: int) -> list[int]:
    if not (isinstance(count, int | np.integer) and count > 0):
        raise UserError(f"Cannot ask about {count!r} photos. Give a whole number, such as 30.")
    rows, features = _of_site(model, images, [])
    return rows[adaptation.select(model.head.learned, features, count)].tolist()


def adapt(model: AnyModel, images: ImageSet, labels: Mapping[int, str | None]) -> AnyModel:
    if strays := [repr(row) for row in labels if row not in range(len(images))]:
        raise UserError(f"There are {len(images)} images, and no row {some(strays)} to label.")
    names = {row: None if x is None else class_name(str(x)) for row, x in labels.items()}
    rows, x = _of_site(model, images, [*names])
    numbers = {comparable(name): label for label, name in enumerate(model.class_names)}
    truths = np.full(len(images), adaptation.UNLABELED)
    for row, name in names.items():
        truths[row] = numbers.get(comparable(name or ""), adaptation.STRANGER)

    head, examples = model.head.learned, model.examples
    p = model.head.judge(extractor.Extracted(x))[0].p_value
    asked = contents.hashed(ImageSet.of([images.refs[row] for row in names], [*names.values()]))
    if has_moved := adaptation.has_moved(head, x, truths[rows], p):
        move = adaptation.common_move(head, x, truths[rows])
        examples = examples.map(lambda own: own._replace(features=own.features + move))
        others = Rows.unnamed(adaptation.around_strangers(head, x - move, truths[rows]) + move)
        examples = examples._replace(outliers=examples.outliers.followed_by(others))
        seen = Learnt.of([contents.hashed(images.take(rows))], model.settings.decoder.pixel_rules)
        learnt, kept = model.learnt and model.learnt + seen, examples._replace(site=asked.hashes)
        model = dataclasses.replace(model, learnt=learnt, kept=kept, banks={})
    log.info("The classes look %s at this site.", "different" if has_moved else "as they did")
    if (known := (truths >= 0).sum()) < _ENOUGH_KNOWN:
        log.warning(
            "With %d labelled photos of known classes, the acceptance at this site is not assured. "
            "Label some with `cocl review --budget=30`, and give them as --corrections.",
            known,
        )
    grown = _grown(model, asked) if asked else model
    return fitting.refit(grown, grown.examples)
