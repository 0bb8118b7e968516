"""A run's metrics as tables and sentences, for the terminal and for the report."""

from collections.abc import Container

from cocl_jax.errors import some
from cocl_jax.evaluation.evaluation import Metrics
from cocl_jax.metrics import auroc_interval, wilson
from cocl_jax.reports.tables import Table, percent

DETECTION_COLUMNS = {"auroc": "AUROC", "ap_in": "AP-in", "ap_out": "AP-out", "fpr95": "FPR95"}
GROUPS = ("all", "head", "medium", "tail")
_RATES = {"balanced": "Class-balanced", "all": "All images"}
_RATES |= {x: x.capitalize() for x in GROUPS[1:]}
_MEANINGS = {
    "auroc": "An OOD set holds unknown images. AUROC is how often one looks less familiar than a "
    "known image: 50 is chance and 100 is perfect.",
    "ap_in": "AP-in and AP-out are the average precision in finding known and unknown images.",
    "fpr95": "FPR95, for comparing with papers, is the share accepted by another threshold than "
    "this run's: one set on the test images to accept 95% of them. OpenOOD's is another figure, "
    "fpr95_ood_positive in metrics.json.",
    "rejected": "Rejected is the share that this run calls unknown.",
}
_ENOUGH = 30  # images for a sentence to rest on
_FEWEST = 4  # independent images for a rate to be printed
_NEAR_CHANCE = 65  # AUROC


def headline(metrics: Metrics) -> str:
    if "outputs" in metrics:
        own = "outlier class's" if metrics["outlier_class"] else "msp"
        score = own if metrics["score"] == "method" else metrics["score"]
        said = f"Evaluated the outputs in {metrics['outputs']} with the {score} score."
        if metrics["outlier_class"]:
            said += " The last logit has no training image, so it is taken as an outlier class."
        return said
    score = "its own score" if metrics["score"] == "method" else f"the {metrics['score']} score"
    if "head" in metrics:
        tuned = f" after {metrics['step']} steps of {metrics['method']}" if metrics["step"] else ""
        said = f"Evaluated a discriminant on the backbone's features{tuned}, with {score}, on "
        said += f"{metrics['device']}."
        if metrics["out_of_fold"]:
            said += " Each training image is judged by a head fitted without its group."
        return said
    calibration = "on" if metrics["calibration"] else "not part of this method"
    return (
        f"Evaluated {metrics['method']} at step {metrics['step']} with {score}, on "
        f"{metrics['device']}. Calibration is {calibration}."
    )


def _intervals(name: str, figures: Metrics, columns: Container[str]) -> str:
    known, unknown = figures["n_id"], figures["n_ood"]
    ends = {"AUROC": auroc_interval(figures["auroc"] / 100, known, unknown)}
    for key, title in (("fpr95", "FPR95"), ("rejected", "rejected")):
        ends |= {title: wilson(figures[key] / 100, unknown)} if key in columns else {}
    spans = (f"{title} {low:.1f}-{high:.1f}" for title, (low, high) in ends.items())
    return f"95% intervals on {name}: {', '.join(spans)}."


def detection(metrics: Metrics) -> Table | None:
    if not metrics["ood"]:
        return None
    columns = {"auroc": "AUROC"} if "head" in metrics else dict(DETECTION_COLUMNS)
    columns["rejected"] = "Rejected"
    rows = []
    for name, figures in [*metrics["ood"].items(), ("mean", metrics["mean"])]:
        rates = (percent(figures[key]) if key in figures else "" for key in columns)
        rows.append([name, *rates, f"{figures.get('n_ood', '')}"])
    notes = [_intervals(name, figures, columns) for name, figures in metrics["ood"].items()]
    notes.append(" ".join(_MEANINGS[key] for key in columns if key in _MEANINGS))
    if metrics["mean_is_papers"] is False:
        notes.append("This mean is not over the paper's OOD sets (on CIFAR, SC-OOD's six lists).")
    header = ["OOD set", *columns.values(), "Images"]
    return Table("Detecting unknown images (%)", header, rows, tuple(notes))


def openood(metrics: Metrics) -> Table | None:
    """Of the OOD sets whose names begin with `near_` or `far_`."""
    means = {f"{side} mean": metrics[side] for side in ("near", "far") if side in metrics}
    sets = {name: x for name, x in metrics["ood"].items() if name.startswith(("near_", "far_"))}
    keys, accuracy = ("fpr95_ood_positive", "auroc"), percent(metrics["accuracy"]["all"])
    rows = [[name, *(percent(x[k]) for k in keys), accuracy] for name, x in (sets | means).items()]
    note = "OpenOOD's FPR95 is the share of known images rejected when 95% of OOD images are."
    header = ["OOD set", "FPR95 (OpenOOD)", "AUROC", "Accuracy"]
    return Table("By OpenOOD's conventions (%)", header, rows, (note,)) if rows else None


def ranking(metrics: Metrics) -> Table | None:
    if "scores" not in metrics:
        return None
    columns = {"AUROC": ("mean", "auroc"), "FPR95": ("mean", "fpr95")}
    for side in ("head", "tail"):
        place = f"{side}_against_ood"
        columns |= {f"{side.capitalize()} {x}": (place, x.lower()) for x in ("AUROC", "FPR95")}
    rows = [
        [name, *(percent(figures[place][key]) for place, key in columns.values())]
        for name, figures in metrics["scores"].items()
    ]
    skipped, notes = metrics["skipped_scores"], []
    for reason in dict.fromkeys(skipped.values()):
        names = ", ".join(name for name in skipped if skipped[name] == reason)
        notes.append(f"Skipped, since each {reason}: {names}.")
    notes.append("A score chosen on these test sets will look better on them than on new images.")
    return Table("Every score (%, mean over the OOD sets)", ["", *columns], rows, tuple(notes))


def _coverage(metrics: Metrics) -> str:
    thresholds = metrics["thresholds"]
    rate, count = f"{thresholds['acceptance']:g}%", thresholds["images"]
    if not count:
        return "The threshold is fixed, and was set on no images."
    if not thresholds["held_out"]:
        return f"The threshold aims at {rate} with no guarantee: it was set on training images."
    if thresholds.get("cross_fitted"):
        return (
            f"The threshold, from {count} test images, aims to accept {rate} (class-balanced). "
            "For the accepted rate, each was judged by a threshold from the others."
        )
    return f"The threshold, from {count} held-out images, aims to accept {rate} (class-balanced)."


def _with_interval(rate: float | None, count: float, fewest: int = _FEWEST) -> str:
    if rate is None or round(count) < fewest:
        return "-"
    low, high = wilson(rate / 100, count)
    return f"{rate:.1f} ({low:.0f}-{high:.0f})"


def accuracy(metrics: Metrics) -> Table:
    rows = {"accuracy": "accuracy"}
    if metrics["calibration"]:
        rows["accuracy_uncalibrated"] = "accuracy without calibration"
    rows["accepted"] = "accepted as known"
    counts, by_class = metrics["effective_images"], metrics["classes"]
    if untested := [name for name, x in by_class.items() if not x["tested"]]:
        counts = counts | {"balanced": 0}  # a mean over the classes needs every class
    cells = [
        [name, *(_with_interval(metrics[key][x], counts.get(x, 0)) for x in _RATES)]
        for key, name in rows.items()
    ]
    notes = [_coverage(metrics), "Class-balanced gives each class the same weight."]
    notes[1] += " Head, medium and tail are the common, middling and rare classes."
    if untested:
        notes.append(
            f"No image of {some(untested, 5)} could be tested, so these figures say nothing of "
            "them. Add photos of them."
        )
    if any("-" in row for row in cells):
        notes.append("A dash stands where there are too few test images for a figure.")
    if counts["balanced"] >= _ENOUGH:
        gap = f"{metrics['calibration_error']:.1f} points"
        notes.append(f"Calibration error: confidence is {gap} from accuracy on average.")
    title = "Training images, out of fold" if metrics.get("out_of_fold") else "Known test images"
    return Table(f"{title} (%, with 95% intervals)", ["", *_RATES.values()], cells, tuple(notes))


def novelty(metrics: Metrics) -> Table | None:
    if "by_group" not in metrics:
        return None
    titles = {"seen": "seen in training", "new": "new"}
    titles["out_of_fold"] = "new (training, out of fold)"
    rows = [
        [titles[name], str(x["images"]), str(x["groups"])]
        + [_with_interval(x.get(key), x["groups"], 1) for key in ("accuracy", "accepted")]
        for name, x in metrics["by_group"].items()
    ]
    note = "The test set shares groups with training. The first row does not hold for a new one."
    header = ["Their group is", "Images", "Groups", "Accuracy", "Accepted"]
    return Table("Test images by their group (%, with 95% intervals)", header, rows, (note,))


def _of_pool(metrics: Metrics) -> str | None:
    if not (pool := metrics.get("unlabeled")):
        return None
    said = (
        "Of {images:,} unlabelled images, {strangers:,} lie in groups that fit no known class, "
        "and became outliers; {familiar:,} clearly fit a class, and firm it up."
    )
    if pool["shifted"]:
        said += " {shifted:,} look like known classes in another light or place, and were not used."
    if pool["rejected"]:
        clusters = "{clusters:,} clusters" if pool["clusters"] > 1 else "one cluster"
        said += " The model rejects {rejected:,} of them all, in " + clusters
        said += " that `cocl review` opens on."
    return said.format(**pool)


def trust(metrics: Metrics) -> list[str]:
    """The training images' groups, and what to expect of images of no known class."""
    said, estimate = [metrics.get("groups"), _of_pool(metrics)], metrics.get("estimate")
    for name, count in metrics.get("left_out", {}).items():
        said.append(f"Left out of {name}: {count:,} images that the model learnt from, or copies.")
    if missing := ", ".join(metrics["missing_ood"]):
        said.append(f"Left out, since they are missing or corrections used them up: {missing}.")
    auroc = estimate["auroc"] if estimate else {}
    if estimate and not metrics["ood"]:
        said.append(
            f"With each of {estimate['classes']} classes held out in turn, expect an AUROC of "
            f"{auroc['low']:.0f} to {auroc['high']:.0f} on new classes like yours, where 50 is "
            "chance and 100 is perfect."
        )
    elif not metrics["ood"]:
        cause = "A trained network cannot hold out a class"
        if "head" in metrics:
            cause = "An estimate needs three classes of five images"
        said.append(
            f"WARNING: how well this run stops unknown images is not measured. {cause}. Give "
            "some images of no known class as data.ood."
        )
    is_weak = auroc and (auroc["mean"] < _NEAR_CHANCE or auroc["low"] < 50)
    if metrics["mean"]["auroc"] < _NEAR_CHANCE if metrics["ood"] else is_weak:
        said.append(
            "WARNING: at telling unknown images from known ones, this run may be near chance "
            "(AUROC 50). Do not rely on is_unknown. A larger backbone or real outliers may help."
        )
    return [sentence for sentence in said if sentence]


def tables(metrics: Metrics) -> list[Table]:
    makers = accuracy, novelty, detection, openood, ranking
    return [table for make in makers if (table := make(metrics))]


def classes(metrics: Metrics) -> Table:
    counts = {"training": "Training", "tested": "Test", "calibration": "For thresholds"}
    rates = {"accuracy": "Accuracy", "precision": "Precision", "accepted": "Accepted"}
    rows = []
    for name, x in sorted(metrics["classes"].items(), key=lambda item: -item[1]["training"]):
        sizes = dict.fromkeys(rates, x["tested"]) | {"precision": x["tested"] and x["called"]}
        figures = (_with_interval(x[key], sizes[key]) for key in rates)
        rows.append([name, *(str(x[key]) for key in counts), *figures])
    notes = (
        "Accuracy is how many of a class's test images were given that class, and precision is how "
        "many of those that were given it belong to it.",
    )
    return Table("By class", ["Class", *counts.values(), *rates.values()], rows, notes)


def calibration_effect(metrics: Metrics) -> str | None:
    if not metrics["calibration"] or metrics["effective_images"]["balanced"] < _ENOUGH:
        return None
    before, after = (metrics[key]["balanced"] for key in ("accuracy_uncalibrated", "accuracy"))
    return f"Calibration took class-balanced accuracy from {before:.1f}% to {after:.1f}%."
