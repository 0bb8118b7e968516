"""Writes docs/api.md from the docstrings of the public interface."""

import inspect
import operator
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import cocl_jax
from cocl_jax import Classifier, Method, detectors, losses, priors, scores, steps

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
STEPS = ["read", "build_network", "train", "pretrained", "build_head", "fit", "evaluate"]
STEPS += ["rank_scores", "save", "save_evaluation", "Run", "Reopened", "Encoder", "Evaluation"]
MEMBERS = {
    steps.Reopened: ("load", "read", "needs_fit"),
    Classifier: (
        "load",
        "save",
        "export",
        "from_torch",
        "predict",
        "predict_iter",
        "predict_proba",
        "p_value",
        "explain",
        "drift",
        "with_acceptance",
        "cost_curve",
        "add",
        "select",
        "adapt",
        "embed",
        "logits",
    ),
    cocl_jax.OpenSetClassifier: (
        "fit",
        "calibrate",
        "predict",
        "predict_proba",
        "candidates",
        "decision_function",
        "ood_score",
        "score_samples",
        "p_value",
        "is_unknown",
    ),
    detectors.Detector: ("fit", "score"),
    Method: [name for name, x in vars(Method).items() if name[0] != "_" and callable(x)],
}
SECTIONS = {
    "Training": (
        "fit",
        "train_and_evaluate",
        "compare",
        "load_network",
        "base_config",
        "UserError",
    ),
    "Predicting": ("Classifier", "Prediction", "Explanation", "Neighbor", "Drift", "CostCurve"),
    "The steps of train.py": ("main", *(f"steps.{x}" for x in STEPS)),
    "Embeddings": ("OpenSetClassifier",),
    "Detectors and metrics": (
        "detectors.get",
        "detectors.names",
        "detectors.Detector",
        "ood_metrics",
    ),
    "Methods": ("Method", "Batch"),
    "Backbones": ("Backbone",),
}
for module in (losses, scores, priors):
    short = module.__name__.rpartition(".")[2]
    SECTIONS[short.capitalize()] = tuple(
        f"{short}.{name}"
        for name, x in vars(module).items()
        if getattr(x, "__module__", "") == module.__name__ and name == x.__name__.lstrip("_")
    )


def as_markdown(paragraph: str) -> str:
    title, _, rest = paragraph.partition(":\n")
    body = textwrap.dedent(rest)
    if paragraph.startswith(">>>"):
        return f"```pycon\n{paragraph}\n```"
    if title == "Example":
        return f"```python\n{body}\n```"
    if title in ("Args", "Attributes"):
        return re.sub(r"(?m)^(\S+):", r"- `\1`:", body)
    return f"Returns: {body}" if title == "Returns" else paragraph


def entries(name: str, thing: object) -> Iterator[str]:
    if inspect.isclass(thing):
        yield f"### `{name}`"
    else:
        parameters = [x for x in inspect.signature(thing).parameters.values() if x.name != "self"]
        bare = inspect.Signature([x.replace(annotation=x.empty) for x in parameters])
        yield f"### `{name}{bare}`"
    yield from map(as_markdown, inspect.getdoc(thing).split("\n\n"))
    for member in MEMBERS.get(thing, ()):
        yield from entries(f"{name.rpartition('.')[2]}.{member}", getattr(thing, member))


def page() -> str:
    parts = [
        "# API",
        "<!-- scripts/write_api.py writes this page from the docstrings. -->\n"
        "Every name is in `cocl_jax`. [examples/tour.py](../examples/tour.py) has the main ones.\n"
        "Shapes: N images, M outliers, K known classes, T tail classes, features of width D.",
    ]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        if title in ("Scores", "Priors"):
            parts.append(inspect.getdoc(getattr(cocl_jax, title.lower())))
        for name in names:
            parts += entries(name, operator.attrgetter(name)(cocl_jax))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
