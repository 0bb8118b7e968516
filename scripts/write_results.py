"""Writes the measured part of docs/results.md from the metrics kept in measured/."""

from pathlib import Path

from etils import epath

from cocl_jax import base_config
from cocl_jax.evaluation.tables import Table
from cocl_jax.experiments.comparison import Comparison
from cocl_jax.experiments.statistics import paired_difference
from cocl_jax.experiments.study import Study
from cocl_jax.runs.config import resolve

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "results.md"
MARK = "<!-- scripts/write_results.py writes the rest. -->\n"

# Heading, data set, study and seeds.
SECTIONS = [
    ("CIFAR10-LT: methods", "cifar10", "comparison", 3),
    ("CIFAR10-LT: COCL's parts", "cifar10", "ablation", 1),
    ("CIFAR100-LT", "cifar100", "head_tail", 1),
]
FIGURES = {
    "Mean AUROC": ("mean", "auroc"),
    "AUROC, CIFAR only": ("ood", "cifar", "auroc"),
    "Accuracy": ("accuracy", "all"),
}
RIVALS = ("OE", "OCL", "MSP", "EnergyOE", "PASCL", "Open-Sampling", "Class Prior", "BERL")
# The paper has the first row of each pair ahead of the second.
CLAIMS = {
    "comparison": [("OCL", "OE")] + [("COCL", rival) for rival in RIVALS],
    "ablation": [
        ("+ TCPL", "OCL"),
        ("+ DHCL", "OCL"),
        ("+ OLC", "OCL"),
        ("COCL", "+ OLC"),
        ("COCL", "+ TCPL + DHCL"),
    ],
    "head_tail": [("OCL", "OE"), ("COCL", "OCL")],
}


def verdict(difference: float, interval: float | None) -> str:
    if interval is None:
        return f"{difference:+.1f}, one seed"
    word = "within noise" if abs(difference) <= interval else "held" if difference > 0 else "failed"
    return f"{difference:+.1f} ± {interval:.1f}, {word}"


def claims(comparison: Comparison) -> Table:
    rows = []
    for ahead, behind in CLAIMS[comparison.study.name]:
        pairs = [
            (comparison.values(ahead, at), comparison.values(behind, at)) for at in FIGURES.values()
        ]
        if pairs[0][0].keys() & pairs[0][1].keys():
            rows.append(
                [f"{ahead} beats {behind}", *(verdict(*paired_difference(*x)) for x in pairs)]
            )
    return Table("The paper's claims (points, with the paired 95% interval)", ["", *FIGURES], rows)


def section(heading: str, dataset: str, study: str, seeds: int) -> str:
    loaded = Study.load(study, resolve(base_config(f"small_protocol:{dataset}"), {}), seeds)
    comparison = Comparison(loaded, epath.Path(ROOT / "measured" / dataset), loaded.rows[0])
    main, waiting = comparison.main(), [row for row, done in comparison.results.items() if not done]
    main = main._replace(rows=[row for row in main.rows if row[0] not in waiting], notes=())
    parts = [f"## {heading}", *(x.as_markdown() for x in (main, claims(comparison)) if x.rows)]
    return "\n\n".join(parts + [f"Not run: {'; '.join(waiting)}."] * bool(waiting))


def page() -> str:
    introduction = PAGE.read_text().partition(MARK)[0]
    return introduction + MARK + "".join(f"\n{section(*each)}\n" for each in SECTIONS)


if __name__ == "__main__":
    PAGE.write_text(page())
