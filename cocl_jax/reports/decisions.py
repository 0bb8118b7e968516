"""The pages that help to decide: those of `cocl threshold` and `cocl explain`."""

import itertools
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from PIL import Image

from cocl_jax.classifier.model import Model
from cocl_jax.openset.p_values import CostCurve
from cocl_jax.reports import pages, plots, report, tables

_SHOWN = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)
_SIDE = 256
_FAINTEST, _HOTTEST = 0.85, 1.3  # in the heat map's units


def sentences(curve: CostCurve, miss_cost: float, unknown_share: float) -> list[str]:
    missed = curve.missed[curve.acceptances == curve.best][0]
    return [
        f"If {100 * unknown_share:g}% of the images are unknown, and letting one through costs "
        f"{miss_cost:g} times as much as rejecting a known one, the best acceptance is "
        f"{curve.best:g}.",
        f"It rejects about {100 * (1 - curve.best):.0f}% of known images, and lets "
        f"{100 * missed:.0f}% of these unknown ones through. It was chosen on them, so expect a "
        "few more of others.",
        f"Add --acceptance={curve.best:g} to predict, export or serve.",
    ]


def table(curve: CostCurve, now: float) -> tables.Table:
    acceptances, missed, costs, best = curve
    rows, marks = [], {now: " (now)"}
    marks[best] = " (best)" + marks.get(best, "")
    for n in sorted({np.abs(acceptances - x).argmin() for x in (*_SHOWN, best, now)}):
        figures = (f"{100 * x:.1f}" for x in (1 - acceptances[n], missed[n], costs[n]))
        rows.append([f"{acceptances[n]:g}{marks.get(acceptances[n], '')}", *figures])
    header = ["Acceptance", "Known rejected (%)", "Unknown accepted (%)", "Cost of 100 images"]
    return tables.Table("What each acceptance costs", header, rows)


def as_page(title: str, curve: CostCurve, said: list[str], shown: tables.Table) -> bytes:
    def draw(axes: Axes) -> None:
        axes.plot(curve.acceptances, 100 * curve.costs, color=plots.COLORS["head"])
        axes.axvline(curve.best, color="black", linestyle=":", label=f"best: {curve.best:g}")
        axes.set(xlabel="acceptance", ylabel="cost of 100 images", ylim=(0, None), xlim=(0, 1))
        axes.legend()

    caption = "Where the curve is flat, the choice matters little."
    plot = report.Plot("Cost against acceptance", caption, plots.render(draw))
    return pages.render("report", title=title, sentences=said, tables=[shown], plots=[plot])


def _overlay(heatmap: np.ndarray) -> str:
    """Clear where the image is like its class, and from yellow to red where it is not."""
    (small := Image.fromarray(heatmap)).thumbnail((64, 64))
    level = np.interp(np.asarray(small), (_FAINTEST, _HOTTEST), (0, 1))
    colors = matplotlib.colormaps["autumn_r"](level, alpha=(1.6 * level).clip(0, 0.65), bytes=True)
    return pages.encoded(Image.fromarray(colors), "PNG")


def explanation_page(title: str, model: Model, explained: list[Any], notes: list[str]) -> bytes:
    """`explained` has each image with its `Explanation`."""
    kept = {x.name: x for rows in model.examples[:4] for x in model.originals.refs(rows)}
    pixel_rules, acceptance = model.settings.decoder.pixel_rules, model.head.acceptance
    photos: list[dict[str, Any]] = []
    neighbors: dict[str, str | None] = {}
    for ref, (row, near, heatmap) in explained:
        for name in {x.path for x in near} - neighbors.keys():
            neighbors[name] = (own := kept.get(name)) and pages.address(own, 128, pixel_rules)
        photo = {"row": row, "image": pages.address(ref, _SIDE, pixel_rules)}
        photo["classes"] = [(name, [*x]) for name, x in itertools.groupby(near, lambda x: x.label)]
        if heatmap is not None:
            photo |= {"overlay": _overlay(heatmap), "is_marked": heatmap.max() > 1}
        photos.append(photo)
    if not all(neighbors.values()):
        notes = [*notes, "Some training photos are not at hand. Save a model with --thumbnails."]
    content = {"photos": photos, "neighbors": neighbors, "acceptance": acceptance, "notes": notes}
    return pages.render("explanation", title=title, **content)
