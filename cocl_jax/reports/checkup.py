"""What `cocl check` finds in a config's images, before any training."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image

from cocl_jax import priors
from cocl_jax.data import boxes, decoding, groups
from cocl_jax.data.audit import near_copies, shortcuts
from cocl_jax.data.audit.near_copies import Found
from cocl_jax.data.image_set import NO_LABEL, ImageRef, ImageSet, join
from cocl_jax.errors import some
from cocl_jax.reports import pages
from cocl_jax.reports.tables import Table
from cocl_jax.support import partition

_FEW_IMAGES = 5


class Finding(NamedTuple):
    problem: str
    advice: str
    cases: list[str]


def _repeats(copies: list[list[tuple[str, str | None, str]]]) -> Iterator[Finding]:
    """Each member of a group is an image's role, class and name."""
    cases = defaultdict(list)
    for group in copies:
        roles, classes, names = (list(dict.fromkeys(column)) for column in zip(*group, strict=True))
        if "outliers" in roles and len(roles) > 1:
            kind = "Known images that are also outliers", "Remove them from the outliers."
        elif len(roles) > 1:
            both = " and ".join(roles)
            kind = f"Images in both {both}", "They flatter the results: keep one copy."
        elif len(classes) > 1 and roles != ["outliers"]:
            kind = "Images under two classes", "Keep each under the right class only."
        else:
            kind = f"Repeats within {roles[0]}", "Training counts each as one photo."
        cases[kind].append(" = ".join(names) if len(names) > 1 else f"{names[0]} (listed twice)")
    return (Finding(*kind, found) for kind, found in cases.items())


def _members(numbers: np.ndarray) -> list[np.ndarray]:
    """The rows of each group of several."""
    return [x for x in partition.by_class(np.arange(len(numbers)), numbers) if len(x) > 1]


def _bursts(members: list[tuple[str, str | None, str]], found: Found) -> Iterator[Finding]:
    cases = [
        some(members[row][2] for row in rows)
        for rows in _members(found.photos)
        if len(set(found.copies[rows])) > 1
        and len({boxes.split(members[x][2])[0] for x in rows}) > 1
    ]
    advice = (
        "Training keeps each together, as one photo. If you know the site, day or patient, "
        "give that as data.groups."
    )
    if cases:
        yield Finding("Bursts or near-copies", advice, cases)


def _shared_groups(sets: dict[str, ImageSet]) -> Iterator[Finding]:
    for first, second in itertools.combinations([x for x in sets if x != "outliers"], 2):
        if names := groups.shared_names(sets[first], sets[second]):
            advice = "They flatter the results: keep each group in one split."
            yield Finding(f"Groups in both {first} and {second}", advice, names)


def class_table(sets: dict[str, ImageSet]) -> Table:
    known = {role: images for role, images in sets.items() if role != "outliers"}
    counts, names = known["train"].counts(), known["train"].class_names
    thirds = priors.accuracy_groups(counts)
    sizes = [images.counts() for images in known.values()]
    rows = [
        [names[c], *(str(size[c]) for size in sizes), next(g for g in thirds if thirds[g][c])]
        for c in priors.by_falling_count(counts)
    ]
    title = (
        f"{counts.sum()} training images in {len(counts)} classes; the largest class is "
        f"{counts.max() / counts.min():.3g} times the smallest."
    )
    return Table(title, ["Class", *map(str.capitalize, known), "Group"], rows)


def page(sets: dict[str, ImageSet], decoder: decoding.Decoder) -> bytes:
    """A few examples of each class as the model will see them, and the photo that a box is from."""

    def shown(ref: ImageRef) -> dict[str, str | None]:
        pixels, is_box = decoding.attempt(ref, decoder.resized), boxes.split(ref.name)[1]
        seen = None if isinstance(pixels, str) else pages.encoded(Image.fromarray(pixels), "JPEG")
        whole = pages.address(ref.key[0], 256, decoder.pixel_rules) if is_box else None
        return {"name": ref.name, "seen": seen, "whole": whole}

    classes = defaultdict(list)
    for role, images in sets.items():
        sample = images.take(partition.rows_of_each_class(images.labels + 1, _FEW_IMAGES))
        for name, ref in zip(sample.classes(), sample.refs, strict=True):
            classes[role, name].append(shown(ref))
    return pages.render("check", classes=classes, layout=sets["train"].layout)


def examine(sets: dict[str, ImageSet], decoder: decoding.Decoder) -> tuple[list, list[Finding]]:
    """What is worth knowing, and what is wrong."""
    members = [
        (role, name, ref.name)
        for role, images in sets.items()
        for name, ref in zip(images.classes(), images.refs, strict=True)
    ]
    bands = decoding.bands_note(sets["train"], decoder.pixel_rules)
    notes = [*filter(None, [bands, groups.note(sets["train"])])]
    known = [
        dataclasses.replace(x, labels=np.full(len(x), NO_LABEL)) if role == "outliers" else x
        for role, x in sets.items()
    ]
    found = near_copies.find(join(known), decoder.pixel_rules)
    findings = []
    if broken := [f"{m[2]}: {x}" for m, x in zip(members, found.errors, strict=True) if x]:
        advice = "Replace or remove them; training leaves them out."
        findings.append(Finding("Unreadable files", advice, broken))
    findings += _repeats([[members[row] for row in rows] for rows in _members(found.copies)])
    findings += [*_bursts(members, found), *_shared_groups(sets)]
    sizes = zip(sets["train"].class_names, sets["train"].counts(), strict=True)
    if small := [f"{name}: {size}" for name, size in sizes if size < _FEW_IMAGES]:
        advice = "They train, but can hardly be tested. Add images if you can."
        findings.append(Finding(f"Classes of fewer than {_FEW_IMAGES} images", advice, small))
    if "outliers" in sets:
        shortcut = shortcuts.find(sets["train"], sets["outliers"], decoder)
        if shortcut and shortcut.is_likely:
            findings.append(Finding("A shortcut in the outliers", str(shortcut), []))
        elif shortcut:
            notes.append(str(shortcut))
    return notes, findings
