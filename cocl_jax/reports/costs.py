"""What `cocl threshold` prints and draws."""

import numpy as np
from matplotlib.axes import Axes

from cocl_jax.openset.costs import CostCurve
from cocl_jax.reports import plots, report
from cocl_jax.reports.tables import Table

_SHOWN = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)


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


def table(curve: CostCurve, now: float) -> Table:
    acceptances, missed, costs, best = curve
    rows, marks = [], {now: " (now)"}
    marks[best] = " (best)" + marks.get(best, "")
    for n in sorted({np.abs(acceptances - x).argmin() for x in (*_SHOWN, best, now)}):
        figures = (f"{100 * x:.1f}" for x in (1 - acceptances[n], missed[n], costs[n]))
        rows.append([f"{acceptances[n]:g}{marks.get(acceptances[n], '')}", *figures])
    header = ["Acceptance", "Known rejected (%)", "Unknown accepted (%)", "Cost of 100 images"]
    return Table("What each acceptance costs", header, rows)


def as_page(title: str, curve: CostCurve, said: list[str], shown: Table) -> bytes:
    def draw(axes: Axes) -> None:
        axes.plot(curve.acceptances, 100 * curve.costs, color=plots.COLORS["head"])
        axes.axvline(curve.best, color="black", linestyle=":", label=f"best: {curve.best:g}")
        axes.set(xlabel="acceptance", ylabel="cost of 100 images", ylim=(0, None), xlim=(0, 1))
        axes.legend()

    caption = "Where the curve is flat, the choice matters little."
    plot = report.Plot("Cost against acceptance", caption, plots.render(draw))
    return report.render(f"Threshold of {title}", sentences=said, tables=[shown], plots=[plot])
