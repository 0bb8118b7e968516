"""The three things that a user asks of a run first, in plain sentences."""

from collections.abc import Iterator

from cocl_jax.errors import some
from cocl_jax.evaluation.evaluation import Metrics
from cocl_jax.metrics import wilson

_FEWEST = 4  # independent images for a rate to be printed
_MANY_THROUGH, _WEAK_CLASS, _FAR_SHORT = 30, 85, 3  # in percent
_MOST_STEPS = 3


def _range(rate: float, count: float) -> str:
    return "probably {:.0f} to {:.0f}%".format(*wilson(rate / 100, count))


def _right(metrics: Metrics) -> str:
    is_whole = all(x["tested"] for x in metrics["classes"].values())
    key = "balanced" if is_whole else "all"
    rate, count = metrics["accuracy"][key], metrics["effective_images"][key]
    if round(count) < _FEWEST:
        return "There are too few different test images to say."
    images = sum(x["tested"] for x in metrics["classes"].values())
    source = f"{images:,} test images"
    if metrics.get("out_of_fold"):
        source = f"{images:,} training images, each judged by a model that was fitted without it"
    weighed = "Each class has the same weight." if is_whole else "Some classes had no test image."
    return f"{rate:.0f}% of the time ({_range(rate, count)}), on {source}. {weighed}"


def _through(metrics: Metrics) -> tuple[float | None, str]:
    """The percentage of unknown images that this run's threshold accepts, and the sentence."""
    sets, estimate = metrics["ood"], (metrics.get("estimate") or {}).get("rejected")
    price = ""
    if round(metrics["effective_images"]["all"]) >= _FEWEST:
        accepted = metrics["accepted"]["balanced"]
        price = f" The same threshold accepts {accepted:.0f}% of known images."
    if sets:
        count = sum(x["n_ood"] for x in sets.values())
        rate = 100 - sum(x["rejected"] * x["n_ood"] for x in sets.values()) / count
        source = f"measured on {count:,} unknown images, from {some(map(repr, sets), 6)}"
        return rate, f"{rate:.0f}% ({_range(rate, count)}), {source}.{price}"
    rate, said = None, "It is not known, since the run has no unknown images to test on."
    if estimate:
        rate, low, high = (100 - estimate[key] for key in ("mean", "high", "low"))
        said = f"About {rate:.0f}% (probably {low:.0f} to {high:.0f}%). This is an estimate, from "
        said += f"treating each of your own classes in turn as unknown.{price}"
    if found := (pool := metrics.get("unlabeled", {})).get("strangers"):
        passed = found - pool.get("strangers_rejected", found)
        said = (
            f"Few of the kinds among the unlabelled images: it accepts {passed:,} of the {found:,} "
            f"that it found there, and will accept more of new ones. Of other kinds: {said}"
        )
    return rate, said


def _for_strangers(metrics: Metrics, through: float | None) -> Iterator[str]:
    pool = metrics.get("unlabeled")
    if pool and pool["shifted"]:
        yield "Label some of the unlabelled images that look like your classes in other conditions."
    elif pool and pool["strangers"]:
        yield "Name the strangers among the unlabelled images, with `cocl review`."
    if through is not None and through > _MANY_THROUGH:
        if not pool and "head" in metrics and not metrics["step"]:
            yield (
                "To stop more strangers, give a folder of unlabelled images from where the model "
                "will work, as --config.data.unlabeled. It finds the strangers among them."
            )
        else:
            yield "To stop more strangers, reject more known images. `cocl threshold` weighs both."


def _next(metrics: Metrics, through: float | None) -> Iterator[str]:
    classes = metrics["classes"]
    if untested := [name for name, x in classes.items() if not x["tested"]]:
        yield f"Add images of {some(untested)} from another time or place, to test them."
    asked, count = metrics["thresholds"]["acceptance"], metrics["effective_images"]["balanced"]
    rate = metrics["accepted"]["balanced"]
    if rate < asked - _FAR_SHORT and wilson(rate / 100, count)[1] < asked:
        remedy = "Repeat the training command, which sets the threshold anew."
        if metrics["thresholds"]["held_out"]:
            remedy = "Train on some from where the test images were taken, and set data.groups."
        yield f"Only {rate:.0f}% of known images are accepted, for {asked:g}% asked. {remedy}"
    yield from _for_strangers(metrics, through)
    weak = [k for k, x in classes.items() if x["tested"] >= _FEWEST and x["accuracy"] < _WEAK_CLASS]
    if weak:
        listed = (
            f"{x} ({classes[x]['accuracy']:.0f}% right, from {classes[x]['training']} images)"
            for x in sorted(weak, key=lambda name: classes[name]["accuracy"])
        )
        yield f"Add images of the weakest classes, and check their labels: {some(listed)}."
    if not metrics["ood"]:
        yield "Measure how many strangers get through, with some as --config.data.ood."


def of(metrics: Metrics) -> dict[str, list[str]]:
    """The answers, by their questions."""
    through, said = _through(metrics)
    steps = [*_next(metrics, through)][:_MOST_STEPS]
    return {
        "How often is the class right?": [_right(metrics)],
        "How many strangers get through?": [said],
        "What should you do next?": steps or ["No weakness stands out. Try it on new images."],
    }


def as_text(metrics: Metrics) -> str:
    return "\n".join("\n  ".join([question, *said]) for question, said in of(metrics).items())
