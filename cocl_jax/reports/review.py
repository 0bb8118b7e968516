"""A review's findings, as a CSV file or as one page that needs no other file."""

import functools
import hashlib
import itertools
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cocl_jax.data import contents, decoding
from cocl_jax.data.image_io import PixelRules
from cocl_jax.data.image_set import ImageRef, ImageSet
from cocl_jax.data.sources.corrections import Correction
from cocl_jax.reports import pages
from cocl_jax.support import csv_text

_MOST_CLUSTERS, _MOST_REJECTED, _MOST_LABELS, _MOST_EXAMPLES = 150, 1200, 300, 600
_IMAGE_BYTES = 26 * 10**6


class Finding(NamedTuple):
    image: ImageRef
    kind: str  # rejected, borderline, label or asked
    cluster: int | None
    label: str  # a training image's own, or else the model's best known class
    suggested: str  # the likelier class, or the one nearest to its cluster


class Review(NamedTuple):
    run: str  # its whole path, by which a browser keeps the work
    class_names: tuple[str, ...]
    new_count: int
    findings: list[Finding]  # each kind in order of rank
    examples: dict[str, ImageSet]  # by class
    earlier: list[Correction]
    notes: list[str]
    pixel_rules: PixelRules = PixelRules()
    corrected: tuple[Finding, ...] = ()  # the images of `earlier` that are at hand

    def of_kind(self, kind: str) -> list[Finding]:
        return [finding for finding in self.findings if finding.kind == kind]


def as_csv(review: Review) -> bytes:
    rows: list[tuple] = [("path", "finding", "cluster", "label", "suggested", "rank")]
    for kind in ("rejected", "borderline", "label", "asked"):
        rows += [(x.image.name, *x[1:], n) for n, x in enumerate(review.of_kind(kind), start=1)]
    return csv_text.encode(rows)


def _shown_clusters(rejected: list[Finding]) -> list[list[Finding]]:
    """The largest clusters, with an even sample of any that is too large."""
    every = [[*members] for _, members in itertools.groupby(rejected, lambda x: x.cluster)]
    shown = every[:_MOST_CLUSTERS]
    sizes, limits = np.array([len(x) for x in shown]), range(1, _MOST_REJECTED + 1)
    most = max(n for n in limits if np.minimum(sizes, n).sum() <= _MOST_REJECTED)
    return [x if len(x) <= most else [x[n * len(x) // most] for n in range(most)] for x in shown]


def _addresses(refs: dict[str, ImageRef], pixel_rules: PixelRules) -> dict[str, str | None]:
    """As large as the page has room for."""
    side = 512 if len(refs) <= 300 else 256
    while True:
        address = functools.partial(pages.address, side=side, pixel_rules=pixel_rules)
        found = decoding.in_threads(address, [*refs.values()])
        if (size := sum(len(x or "") for x in found)) <= _IMAGE_BYTES:
            return dict(zip(refs, found, strict=True))
        side = int(0.9 * side * (_IMAGE_BYTES / size) ** 0.5)


def _content(review: Review) -> dict[str, Any]:
    rejected, borderline, labels = map(review.of_kind, ("rejected", "borderline", "label"))
    clusters, doubted = _shown_clusters(rejected), labels[:_MOST_LABELS]
    sizes = Counter(x.cluster for x in rejected)
    in_clusters = [x for each in clusters for x in each]
    notes = [*review.notes]
    kinds = (in_clusters, rejected, "rejected images"), (doubted, labels, "doubtful labels")
    for shown, every, what in kinds:
        if len(shown) < len(every):
            notes.append(
                f"This page leaves out {len(every) - len(shown):,} of the {len(every):,} {what}, "
                "and corrects only those that it shows. --output=FILE.csv lists them all."
            )
    corrected = [*review.corrected[-_MOST_EXAMPLES:]]
    if len(corrected) < len(review.earlier):
        hidden = len(review.earlier) - len(corrected)
        notes.append(f"{hidden:,} earlier corrections are not shown, but are in the saved file.")
    asked = review.of_kind("asked")
    correctable = [x.image for x in in_clusters + borderline + doubted + corrected + asked]
    wanted = [x[0].suggested for x in clusters] + [name for x in doubted for name in x[3:]]
    wanted += review.class_names if asked else ()
    named = [name for name in dict.fromkeys(wanted) if name in review.examples]
    each = max(1, _MOST_EXAMPLES // max(len(named), 1))
    examples = {name: review.examples[name].refs[:each] for name in named}
    refs = [*correctable, *itertools.chain(*examples.values())]
    images = _addresses({ref.name: ref for ref in refs}, review.pixel_rules)

    def listed(found: list[Finding]) -> list[dict[str, str]]:
        return [{"path": x.image.name, "label": x.label, "suggested": x.suggested} for x in found]

    digests = zip(correctable, contents.hashes(correctable), strict=True)
    identity = review.run, review.class_names, *(x.image.name for x in asked)
    # Lists of pairs, since a class may be called __proto__.
    return {
        "id": hashlib.sha256(ascii(identity).encode()).hexdigest()[:16],
        "asked": listed(asked),
        "classes": review.class_names,
        "newCount": review.new_count,
        "rejectedCount": len(rejected),
        "clusters": [{"size": sizes[x[0].cluster], "photos": listed(x)} for x in clusters],
        "borderline": listed(borderline),
        "labels": listed(doubted),
        "corrected": listed(corrected),
        "examples": [(name, [ref.name for ref in some]) for name, some in examples.items()],
        "images": [*images.items()],
        "digests": [(ref.name, digest) for ref, digest in digests if digest],
        "earlier": [row._asdict() for row in review.earlier],
        "notes": notes,
    }


def as_page(review: Review) -> bytes:
    script, name = Path(__file__).with_name("review.js").read_text("utf-8"), Path(review.run).name
    return pages.render("review", title=name, content=_content(review), script=script)
