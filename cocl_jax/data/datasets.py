"""Opens every set that a config names, and gives each its role."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from etils import epath

from cocl_jax.data import contents, decoding, groups, splits
from cocl_jax.data.image_set import ANY_SPLIT, NOTHING, ImageSet, MissingData
from cocl_jax.data.manifest import Dataset, Manifest, SetSettings
from cocl_jax.data.sources import corrections, labels
from cocl_jax.data.sources.names import is_named
from cocl_jax.errors import UserError, log, some
from cocl_jax.support import buckets, partition

_BUILT_IN_IMBALANCE = {"cifar10": 100.0, "cifar100": 100.0}
_SPARE_SAMPLE = 2000
# The splits of a source that can serve in a role, from the best down.
_SPLITS_FOR = {"train": ["train"], "validation": ["calibration", "test", "validation"]}
_SPLITS_FOR |= {"test": ["test", "calibration"], "calibration": ["calibration", "test"]}


def _named(images: ImageSet, data: SetSettings) -> ImageSet:
    """With the names of `data.class_names`, unless they have those already."""
    if not (images.class_names and (file := data.sources.reading.class_names)):
        return images
    if not buckets.exists(file := data.sources.absolute(file)):
        raise MissingData(f"data.class_names is {file}, which is not there. Check the path.")
    names = labels.read_names(file, epath.Path(file).read_bytes(), images.class_names)
    return images.relabelled([name and names[name] for name in images.classes()])


def _open_parts(data: SetSettings, role: str) -> dict[str, ImageSet]:
    """The source of `role`, by the splits that it gives. With none, it is all that role's."""
    source = data.by_role.get(role, "")
    sources = dataclasses.replace(data.sources, wants_classes=True)
    images = sources.open(source, "train" if role == "train" else "test")
    images, parts = _named(images, data), {}
    if images.roles is not None:
        own = next((x for x in _SPLITS_FOR[role] if x in images.roles), _SPLITS_FOR[role][0])
        roles = np.where(images.roles == ANY_SPLIT, own, images.roles)
        images = dataclasses.replace(images, roles=roles)
    for name in ("train", "calibration", "test") if images.roles is not None else ():
        if part := images.take(np.asarray(images.roles) == name):
            parts[name] = dataclasses.replace(part.relabelled(part.classes()), roles=None)
    if len(parts) < 2 and (images.roles is None or all(images.roles)):
        parts = {role: images}
    sizes = ", ".join(f"{len(part)} {name}" for name, part in parts.items())
    if images.layout:
        log.info("Read %s as %s: %s images.", source, images.layout, sizes)
    for note in images.notes:
        log.warning("%s: %s", source, note)
    if others := len(images) - sum(map(len, parts.values())):
        names = some(ref.name for ref in images.take(np.asarray(images.roles) == "").refs)
        message = "%s: %d rows are in no split that we know, and are left out: %s."
        log.warning(message, source, others, names)
    return parts


def _prepared(images: ImageSet, data: SetSettings, role: str, source: str) -> ImageSet:
    sources = data.sources
    if role == "train":  # a correction may give a class to an image that had none
        images = splits.labelled(corrections.to_training(images, data.corrected, sources), source)
    else:
        images = corrections.held_out(splits.labelled(images, source), data.corrected, source)
    if data.groups and role != "validation":
        roots = sources.parts(sources.absolute(source))
        images = groups.by_pattern(images, data.groups, roots, role == "train")
    return images


def _part_for(role: str, parts: dict[str, ImageSet], source: str) -> ImageSet:
    if found := [parts[name] for name in _SPLITS_FOR[role] if name in parts]:
        return found[0]
    raise UserError(f"{source} has no {role} split. To use all of it, set data.splits=ignore.")


def open_labelled(data: SetSettings, role: str) -> ImageSet:
    source = data.by_role.get(role, "")
    parts = _open_parts(data, role)
    if role in ("test", "calibration") and source == data.train:  # its other splits have a role
        parts = {name: part for name, part in parts.items() if name == role}
    return _prepared(_part_for(role, parts, source), data, role, source)


def _imbalance(data: SetSettings) -> float | None:
    """That of the long-tailed cut, if one is made."""
    imbalance = data.imbalance or _BUILT_IN_IMBALANCE.get(data.train.split(":")[0])
    return imbalance if imbalance and imbalance > 1 else None


def _open_training(data: SetSettings) -> dict[str, ImageSet]:
    """The training set, and the held-out sets that its source gives and no key does."""
    if not data.train:
        raise UserError("data.train is empty. Give your images: --config.data.train=FOLDER")
    parts, held_out = _open_parts(data, "train"), {}
    for role in sorted(parts.keys() - data.by_role.keys()):
        if parts[role].class_names:
            held_out[role] = _prepared(parts[role], data, role, data.train)
        else:
            log.warning("The %s split of %s has no classes, and is left out.", role, data.train)
    images = _prepared(_part_for("train", parts, data.train), data, "train", data.train)
    images = splits.without_empty_classes(images)
    splits.warn_of_twins(images.class_names)
    labels.require_classes(images, data.train)
    if len(images.class_names) < 2:
        raise UserError(f"{data.train} has one class. Training needs at least two.")
    if imbalance := _imbalance(data):
        images = splits.without_empty_classes(splits.long_tailed(images, imbalance))
    return {"train": images} | held_out


def with_classes(
    images: ImageSet, names: tuple[str, ...], renamed: Mapping[str, str], source: str
) -> ImageSet:
    """Held-out images by the training classes, which corrections may have merged or removed."""
    if renamed.keys() & set(images.class_names):
        images = images.take(np.array([renamed.get(x or "") != "" for x in images.classes()]))
        images = images.relabelled([name and renamed.get(name, name) for name in images.classes()])
    return splits.with_classes(images, names, source)


def open_given(data: SetSettings) -> dict[str, ImageSet]:
    """The labelled sets and the outliers, by role. One message lists all that is missing."""
    roles = ["train", *(role for role in ("test", "calibration") if role in data.by_role)]
    if data.uses_outliers and data.has_outliers:
        roles.append("outliers")
    opened, missing = dict[str, ImageSet](), {}
    for role in roles:
        if role != "train" and data.by_role.get(role) == data.train and "train" in missing:
            continue
        try:
            if role == "train":
                opened |= _open_training(data)
            elif role == "outliers":
                found = data.sources.open(data.outliers, "train") if data.outliers else NOTHING
                found = splits.at_most(found, data.max_outliers or len(found), data.seed)
                opened[role] = corrections.to_outliers(found, data.corrected, data.sources)
            else:
                opened[role] = open_labelled(data, role)
        except MissingData as error:
            missing[role] = f"  data.{role}: {error}"
    if missing:
        raise MissingData("\n".join(["Data is missing:", *missing.values()]))
    train = opened["train"]
    for role in [x for x in ("test", "calibration") if x in opened]:
        source = data.by_role.get(role, f"The {role} split")
        opened[role] = with_classes(opened[role], train.class_names, train.renamed, source)
    return opened


def open_unlabeled(data: SetSettings, labelled: list[ImageSet]) -> ImageSet:
    """Each image once, and none that has a label or that a correction has given a role."""
    if not data.unlabeled:
        return NOTHING
    try:
        refs = data.sources.open(data.unlabeled, "train").refs
    except UserError as error:
        raise type(error)(f"data.unlabeled: {error}") from error
    pool = contents.hashed(corrections.without(ImageSet.of(refs), data.corrected))
    seen, is_new = {md5 for images in labelled for md5 in images.hashes}, []
    for md5 in pool.hashes:
        is_new.append(not md5 or md5 not in seen)
        seen.add(md5)
    if not any(is_new):
        log.warning("data.unlabeled has no image that is not labelled too, so it adds nothing.")
    elif not all(is_new):
        log.info("%d unlabelled images repeat others, and are left out.", is_new.count(False))
    return pool.take(np.array(is_new, bool))


def _open_ood(name: str, source: str, data: SetSettings) -> ImageSet:
    opened = data.sources.open(source)
    images = corrections.held_out(opened, data.corrected, name)
    if (is_known := corrections.now_known(opened, images, data.corrected)).any():
        message = "The OOD set %s loses %d more images, from the folders of a newly known class."
        log.warning(message, name, is_known.sum())
        images = images.take(~is_known)
    if images and images.is_known.all():
        raise UserError(f"Every image of the OOD set {name} has an sc_label. Leave it out.")
    return contents.hashed(dataclasses.replace(images, is_benchmark=data.is_the_papers(source)))


def with_ood(dataset: Dataset, data: SetSettings) -> Dataset:
    """Only the paper's own OOD sets may be missing, since some of them must come by hand."""
    sources, found, named = data.sources, {}, data.sources.named(data.ood)
    for name, source in named.items():
        try:
            found[name] = _open_ood(name, source, data)
        except MissingData as error:
            if not data.is_the_papers(source):
                raise MissingData(f"The OOD set {name}: {error}") from error
            log.warning("The OOD set %s is left out: %s", name, error)
    found = {name: images for name, images in found.items() if images}
    # A built-in set is its publisher's, and not the benchmark's list.
    lists = [x for name, x in named.items() if name in found and not is_named(sources.chosen(x))]
    count = len(sources.named(data.paper_ood))
    is_whole = sum(map(data.is_the_papers, lists)) == len(named) == count if count else None
    missing = tuple(name for name in named if name not in found)
    return dataclasses.replace(dataset, ood=found, missing_ood=missing, has_papers_ood=is_whole)


def _others(everything: ImageSet, *used: ImageSet) -> ImageSet:
    names = {ref.name for images in used for ref in images.refs}
    return everything.take(np.array([ref.name not in names for ref in everything.refs]))


def _spare(data: SetSettings, dataset: Dataset) -> ImageSet:
    """A sample of the images that the long-tailed cut dropped, if they are enough."""
    if not _imbalance(data):
        return NOTHING
    spare = _others(open_labelled(data, "train"), dataset.train, dataset.test, dataset.unused)
    spare = spare.take(~groups.seen_in(dataset.train, spare))
    if spare.class_names != dataset.train.class_names or len(spare) < groups.FEWEST:
        return NOTHING
    each = max(1, _SPARE_SAMPLE // len(spare.class_names))
    return contents.hashed(spare.take(np.sort(partition.rows_of_each_class(spare.labels, each))))


def learnt(dataset: Dataset, data: SetSettings) -> contents.Learnt:
    """A benchmark is taken as it is published, so no time goes on perceptual hashes."""
    rules = None if data.is_the_papers(data.test) else data.decoder.pixel_rules
    return contents.Learnt.of(dataset.learnt_from, rules)


def read(data: SetSettings, earlier: Manifest | None = None, finds_span: bool = False) -> Dataset:
    """Every set that the config names. All guessing about layouts ends here."""
    sets = {role: contents.hashed(images) for role, images in open_given(data).items()}
    if note := decoding.bands_note(sets["train"], data.decoder.pixel_rules):
        log.warning("%s", note)
    if finds_span:
        data = dataclasses.replace(data, decoder=decoding.spanning(data.decoder, sets["train"]))
    outliers = sets.pop("outliers", NOTHING)
    dataset = with_ood(groups.hold_out(sets, data, earlier), data)
    calibration = dataset.calibration
    if data.must_hold_out and not calibration:  # or the test images would set the threshold
        calibration = _spare(data, dataset)
    test = dataclasses.replace(dataset.test, is_benchmark=data.is_the_papers(data.test))
    pool = open_unlabeled(data, [dataset.train, calibration])
    roles: Any = {"test": test, "calibration": calibration, "outliers": outliers, "unlabeled": pool}
    span = data.decoder.pixel_rules.span if finds_span else None
    return dataclasses.replace(dataset, span=span, **roles)


def validation_known(data: SetSettings, dataset: Dataset) -> ImageSet:
    """`data.validation`, or else the calibration set."""
    if not data.validation:
        return dataset.calibration
    train, given = dataset.train, open_labelled(data, "validation")
    return with_classes(given, train.class_names, train.renamed, "data.validation")


def validation_unknown(data: SetSettings, dataset: Dataset) -> ImageSet:
    """`data.validation_ood`, or else the outliers that the run does not learn from."""
    if data.validation_ood:
        try:
            images = data.sources.open(data.validation_ood)
            return images.take(~images.is_known)
        except MissingData as error:
            log.warning("Validation goes without AUROC: %s", error)
    elif data.outliers:
        with contextlib.suppress(MissingData):  # a method that needs none may have none
            return _others(data.sources.open(data.outliers, "train"), dataset.outliers)
    return NOTHING
