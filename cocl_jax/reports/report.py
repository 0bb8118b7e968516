"""`report.html`: one page that needs no other file."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from cocl_jax import priors
from cocl_jax.data.image_io import PixelRules
from cocl_jax.evaluation.evaluation import Evaluation, Scored
from cocl_jax.metrics import mean_by_class
from cocl_jax.reports import answers, pages, plots, summary, tables
from cocl_jax.runs.history import Line

_MISTAKES = 12
_POINTS = 360
_THUMBNAIL = 256
_COLOURED_CLASSES = 20
_PAIRS = 10


class Plot(NamedTuple):
    title: str
    caption: str
    address: str
    is_wide: bool = False


class Thumbnail(NamedTuple):
    address: str
    name: str
    caption: str
    verdict: str


def _plot(title: str, draw: Any, *arguments: Any) -> Plot:
    """The page has its caption."""
    return Plot(title, "", plots.render(lambda axes: draw(axes, *arguments)))


def _of_unknown(ood: Mapping[str, Scored], get: Callable[[Scored], Any]) -> np.ndarray:
    return np.concatenate([np.asarray(get(each))[~each.images.is_known] for each in ood.values()])


def _by_group(found: Evaluation, get: Callable[[Scored], np.ndarray]) -> dict[str, np.ndarray]:
    groups, labels = priors.accuracy_groups(found.model.class_counts), found.test.images.labels
    values = {name: get(found.test)[mask[labels]] for name, mask in groups.items()}
    return values | ({"OOD": _of_unknown(found.ood, get)} if found.ood else {})


def _detection_plots(found: Evaluation) -> Iterator[Plot]:
    model, test, ood, metrics = found
    if ood:
        sides = {}
        for name, each in ood.items():
            scores, is_known = each.scores, each.images.is_known
            sides[name] = np.append(test.scores, scores[is_known]), scores[~is_known]
        accepted = metrics["accepted"]["all"]
        points = [(100 - x["rejected"], accepted) for x in metrics["ood"].values()]
        yield _plot("ROC curves", plots.roc, sides, points)
    # What the threshold is applied to, so that the plot agrees with the verdicts.
    reference, acceptance = model.calibration.reference, model.head.acceptance
    groups = _by_group(found, lambda x: reference.nonconformity(x.scores, x.logits.for_verdict))
    if len(groups["head"]) and len(groups["tail"]):
        del groups["medium"]
    yield _plot("OOD scores", plots.histograms, groups, reference.limit(acceptance))
    if test.decision.p_value is not None:
        known = test.decision.p_value, 1 / test.images.counts()[test.images.labels]
        unknown = _of_unknown(ood, lambda x: x.decision.p_value) if ood else None
        yield _plot("Operating points", plots.operating_points, *known, unknown, acceptance)


def _map(found: Evaluation) -> Iterator[Plot]:
    has_embeddings = found.test.outputs.embeddings is not None
    vectors_of = operator.attrgetter("outputs.embeddings" if has_embeddings else "outputs.features")
    images, known, rng = found.test.images, vectors_of(found.test), np.random.default_rng(0)
    classes = priors.by_falling_count(found.model.class_counts)
    classes = classes[images.counts()[classes] > 0]
    caption, stars = "Images that look alike lie near each other (t-SNE of a sample).", known[:0]
    params = found.model.encoder.weights.get("variables", {}).get("params", {})
    if "prototypes" in params and has_embeddings:
        stars = np.asarray(params["prototypes"])
        caption += " Stars are the prototypes of the rare classes."
    if len(classes) > _COLOURED_CLASSES:
        classes = classes[np.linspace(0, len(classes) - 1, _COLOURED_CLASSES).astype(int)]
        caption += f" It shows {_COLOURED_CLASSES} classes, from the commonest to the rarest."
    each = _POINTS // len(classes)
    samples = {c: rng.permutation(known[images.labels == c])[:each] for c in classes}
    points = {images.class_names[c]: x for c, x in samples.items()}
    if known.shape[1] >= 2 and sum(map(len, points.values())) >= 8:
        unknown = _of_unknown(found.ood, vectors_of) if found.ood else known[:0]
        unknown, height = rng.permutation(unknown)[: _POINTS // 3], 3.4 + len(classes) / 18
        address = plots.render(lambda axes: plots.embedding(axes, points, unknown, stars), height)
        yield Plot("Map of the images", caption, address)


def _class_plots(found: Evaluation) -> Iterator[Plot]:
    model, test, ood, metrics = found
    counts, labels = model.class_counts, test.images.labels
    size, order = len(counts), priors.by_falling_count(counts)
    names = [test.images.class_names[label] for label in order]
    score = jax.jit(functools.partial(model.head.detector.score, None))

    def accuracy(logits: np.ndarray) -> np.ndarray:
        return 100 * mean_by_class(logits[:, :size].argmax(axis=1) == labels, labels, size)

    def mean_score(logits: Any) -> np.ndarray:
        return mean_by_class(np.asarray(score(logits)), labels, size)[order]

    def confidence(logits: np.ndarray) -> np.ndarray:
        return 100 * softmax(logits[:, :size], axis=1).mean(axis=0)[order]

    def series(measure: Any, before: Any, after: Any) -> dict[str, np.ndarray]:
        ours, raw = measure(after), measure(before) if metrics["calibration"] else None
        if raw is None or np.allclose(ours, raw, 0.01, equal_nan=True):
            return {"calibrated": ours}
        return {"calibrated": ours, "before calibration": raw}

    values = series(accuracy, test.logits.raw, test.logits.for_label)
    yield _plot("Accuracy against class size", plots.against_size, counts, values)
    sizes = {"": counts[order]}
    yield _plot("Class sizes", plots.by_class, names, sizes, "training images", "log")
    values = {"": mean_by_class(test.scores, labels, size)[order]}
    if metrics["score"] == "method" and test.outputs.score_logits is not None:
        values = series(mean_score, test.outputs.score_logits, test.logits.for_score)
    yield _plot("Mean OOD score by class", plots.by_class, names, values, "OOD score")
    if ood:
        title, label = "The classes that unknown images resemble", "mean probability (%)"
        before = _of_unknown(ood, lambda x: x.logits.raw)
        values = series(confidence, before, _of_unknown(ood, lambda x: x.logits.for_label))
        yield _plot(title, plots.by_class, names, values, label)


def _confusions(found: Evaluation) -> tuple[Plot, tables.Table]:
    """With more than a hundred classes, the matrix has those that take part in most mistakes."""
    test, counts = found.test, found.model.class_counts
    names, matrix = np.array(test.images.class_names), np.zeros((len(counts), len(counts)), int)
    np.add.at(matrix, (test.images.labels, test.decision.label), 1)
    tested, wrong = matrix.sum(axis=1), matrix - np.diag(matrix.diagonal())
    shown = np.argsort(-wrong.sum(axis=0) - wrong.sum(axis=1), kind="stable")[:100]
    shown = shown[priors.by_falling_count(counts[shown])]
    part = matrix[np.ix_(shown, shown)], tested[shown], names[shown]
    side = max(4.4, 1.6 + 0.13 * len(shown))
    address = plots.render(lambda axes: plots.confusion(axes, *part), side, side)
    caption = "Rows are true classes, from common to rare. Darker is a larger share of the row."
    if len(counts) > len(shown):
        caption += f" These are the {len(shown)} most confused of {len(counts)}."
    worst = np.unravel_index(np.argsort(-wrong, axis=None, kind="stable")[:_PAIRS], wrong.shape)
    pairs = [(a, b) for a, b in zip(*worst, strict=True) if wrong[a, b]]
    rows = [[names[a], names[b], f"{wrong[a, b]} of {tested[a]}"] for a, b in pairs]
    table = tables.Table("Most confused pairs", ["Class", "Called", "Images"], rows)
    return Plot("Confusion matrix", caption, address, is_wide=len(shown) > 20), table


def _thumbnails(
    names: Sequence[str], scored: Scored, badness: np.ndarray, rules: PixelRules, ood_name: str = ""
) -> Iterator[tuple[float, Thumbnail]]:
    """The worst images of a set. Those with a `badness` of minus infinity are no mistakes."""
    images = scored.images
    for row in np.argsort(-badness, kind="stable")[:_MISTAKES]:
        ref = images.refs[row]
        if np.isfinite(badness[row]) and (address := pages.address(ref, _THUMBNAIL, rules)):
            truth, called = ood_name or names[images.labels[row]], names[scored.decision.label[row]]
            verdict = "Rejected" if scored.decision.is_unknown[row] else "Accepted"
            caption = f"It is {truth}; its best class is {called}."
            if scored.decision.p_value is not None:
                caption += f" p-value {scored.decision.p_value[row]:.3f}."
            yield badness[row], Thumbnail(address, ref.name, caption, verdict)


def _mistakes(
    test: Scored, ood: Mapping[str, Scored], pixel_rules: PixelRules
) -> dict[str, Sequence[Thumbnail]]:
    names, is_wrong = test.images.class_names, test.decision.label != test.images.labels
    sureness = np.where(is_wrong, test.decision.confidence, -np.inf)
    familiar: list[tuple[float, Thumbnail]] = []
    for name, scored in ood.items():
        badness = np.where(scored.images.is_known, -np.inf, -scored.scores)
        familiar += _thumbnails(names, scored, badness, pixel_rules, f"unknown (from {name})")
    galleries = {
        "Wrong class, with the most confidence": _thumbnails(names, test, sureness, pixel_rules),
        "Known images that look most unknown": _thumbnails(names, test, test.scores, pixel_rules),
        "Unknown images that look most known": sorted(familiar, reverse=True)[:_MISTAKES],
    }
    return {title: [thumbnail for _, thumbnail in found] for title, found in galleries.items()}


def of_evaluation(
    title: str,
    found: Evaluation,
    settings: Mapping[str, Any],
    notes: Sequence[str] = (),
    history: Sequence[Line] = (),
) -> bytes:
    figures, metrics = [*_detection_plots(found), *_map(found), *_class_plots(found)], found.metrics
    matrix, pairs = _confusions(found)
    if history:
        figures.append(_plot("Training", plots.losses, history))
    if any("validation/accuracy_all" in line for line in history):
        figures.append(_plot("Validation", plots.validation, history))
    sentences = [summary.headline(metrics), summary.calibration_effect(metrics)]
    sentences += [*summary.trust(metrics), *notes]
    return pages.render(
        "report",
        title=title,
        answers=answers.of(metrics),
        sentences=filter(None, sentences),
        tables=[table for table in (*summary.tables(metrics), pairs) if table.rows],
        plots=[*figures, matrix],
        galleries=_mistakes(found.test, found.ood, found.model.settings.decoder.pixel_rules),
        appendices=[summary.classes(metrics)],
        settings=settings,
    )
