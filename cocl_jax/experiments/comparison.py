"""A study's results as tables, in Markdown, LaTeX and CSV, and as a report."""

import csv
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from etils import epath
from scipy import stats

from cocl_jax.errors import require_choice
from cocl_jax.evaluation.evaluation import Metrics
from cocl_jax.experiments import sweep
from cocl_jax.experiments.sweep import STUDIES, Study, name_of, settings_of
from cocl_jax.reports import pages, plots, report, summary
from cocl_jax.reports.tables import Table
from cocl_jax.runs import config as configs, files, migrate
from cocl_jax.support import csv_text

# A column's heading, and where its figure lies in the metrics.
Columns = dict[str, tuple[str, ...]]
_CIFAR: Columns = {"AUROC, CIFAR only": ("ood", "cifar", "auroc")}
_ACCURACY: Columns = {"Accuracy": ("accuracy", "all"), "Tail accuracy": ("accuracy", "tail")}
_BENCHMARKS = ("cifar10lt", "cifar100lt", "imagenetlt")


def mean_and_deviation(values: Mapping[int, float]) -> tuple[float | None, float | None]:
    """The deviation is the sample's, and needs two seeds."""
    listed = list(values.values())
    mean = float(np.mean(listed)) if listed else None
    return mean, float(np.std(listed, ddof=1)) if len(listed) > 1 else None


def paired_difference(
    values: Mapping[int, float], baseline: Mapping[int, float]
) -> tuple[float | None, float | None]:
    """The mean difference over the seeds that both have, and half of its 95% t-interval."""
    differences = {seed: values[seed] - baseline[seed] for seed in values.keys() & baseline.keys()}
    mean, deviation = mean_and_deviation(differences)
    if deviation is None:
        return mean, None
    count = len(differences)
    return mean, float(stats.t.ppf(0.975, count - 1) * deviation / count**0.5)


def _detection(*place: str) -> dict[str, tuple[str, ...]]:
    return {title: (*place, key) for key, title in summary.DETECTION_COLUMNS.items()}


def _with_spread(centre: float | None, spread: float | None, sign: str = "") -> str:
    if centre is None:
        return "-"
    return f"{centre:{sign}.2f}" + ("" if spread is None else f" ± {spread:.2f}")


@dataclasses.dataclass(frozen=True)
class Comparison:
    study: Study
    workdir: epath.Path
    baseline: str
    overwrite: bool = False

    def __post_init__(self) -> None:
        require_choice("--baseline", self.baseline, self.study.rows)

    @functools.cached_property
    def results(self) -> dict[str, dict[int, Metrics]]:
        """The finished runs, by row and seed."""
        found: dict[str, dict[int, Metrics]] = {row: {} for row in self.study.rows}
        for cell in self.study.cells:
            if metrics := sweep.result(self.workdir, cell):
                found[cell.row][cell.config.seed] = metrics
        return found

    def values(self, row: str, place: tuple[str, ...]) -> dict[int, float]:
        found: dict[int, Any] = self.results[row]
        for key in place:
            found = {seed: (x or {}).get(key) for seed, x in found.items()}
        return {seed: value for seed, value in found.items() if value is not None}

    def _lead(self, row: str, place: tuple[str, ...]) -> tuple[float | None, float | None]:
        return paired_difference(self.values(row, place), self.values(self.baseline, place))

    def _filled(self, columns: Columns) -> Columns:
        rows = self.study.rows
        return {title: at for title, at in columns.items() if any(self.values(r, at) for r in rows)}

    def table(self, title: str, columns: Columns) -> Table:
        columns, asked = self._filled(columns), len(self.study.cells) // len(self.study.rows)
        rows = [
            [row, f"{len(seeds)} of {asked}" if len(seeds) < asked else str(asked)]
            + [_with_spread(*mean_and_deviation(self.values(row, at))) for at in columns.values()]
            for row, seeds in self.results.items()
        ]
        best = {(r, c) for c, at in enumerate(columns.values(), 2) for r in self._best_rows(at)}
        title, header = f"{title} (%, mean ± deviation over seeds)", ["", "Seeds", *columns]
        return Table(title, header, rows, (), frozenset(best), "Bold is the best of its column.")

    def _best_rows(self, place: tuple[str, ...]) -> list[int]:
        """Figures that print alike are equally good. A figure without a rival is not marked."""
        found = [mean_and_deviation(self.values(row, place))[0] for row in self.study.rows]
        means = {number: round(mean, 2) for number, mean in enumerate(found) if mean is not None}
        best = (min if place[-1].startswith("fpr") else max)(means.values())
        return [number for number, mean in means.items() if mean == best and len(means) > 1]

    def _papers_figures(self) -> dict[str, dict[str, str]]:
        """By row; none unless this is a shipped study on one of the paper's own benchmarks."""
        ours = settings_of(self.study.base) | {"seed": 0}
        papers = {x: settings_of(configs.resolve(configs.base_config(x), {})) for x in _BENCHMARKS}
        matching = [name for name, x in papers.items() if x | {"seed": 0} == ours]
        if not matching or self.study.path.resolve().parent != STUDIES.resolve():
            return {}
        key = self.study.path.stem.replace("head_tail", "comparison"), matching[0]
        with (STUDIES / "paper_figures.csv").open() as file:
            rows = {x["row"]: x for x in csv.DictReader(file) if (x["study"], x["config"]) == key}
        finished = {row: self.results[row].values() for row in rows.keys() & self.results.keys()}
        whole = [row for row, x in finished.items() if all(m["mean_is_papers"] for m in x)]
        return {row: rows[row] for row in whole}

    def main(self) -> Table:
        table = self.table("Mean over the OOD sets", _detection("mean") | _CIFAR | _ACCURACY)
        if papers := self._papers_figures():
            columns = {"auroc": "AUROC", "fpr95": "FPR95", "accuracy": "accuracy"}
            table.header.extend(f"Paper's {title}" for title in columns.values())
            for row in table.rows:
                row.extend(papers.get(row[0], {}).get(key) or "-" for key in columns)
        finished = [metrics for seeds in self.results.values() for metrics in seeds.values()]
        notes = []
        if len(finished) < len(self.study.cells):
            notes.append("Some runs are unfinished; each figure is over the seeds that finished.")
        if any(metrics["mean_is_papers"] is False for metrics in finished):
            notes.append("The OOD sets are not the paper's.")
        if missing := sorted({name for metrics in finished for name in metrics["missing_ood"]}):
            notes.append(f"Some runs were scored without {', '.join(missing)}.")
        return table._replace(notes=tuple(notes))

    def differences(self) -> Table:
        mean = {"AUROC": ("mean", "auroc"), "FPR95": ("mean", "fpr95")}
        columns, rows, clear = self._filled(mean | _CIFAR | _ACCURACY), [], set()
        for number, row in enumerate(row for row in self.study.rows if row != self.baseline):
            leads = [self._lead(row, at) for at in columns.values()]
            shared = self.results[row].keys() & self.results[self.baseline].keys()
            rows.append([row, str(len(shared)), *(_with_spread(*x, sign="+") for x in leads)])
            for column, (lead, interval) in enumerate(leads, 2):
                if lead and interval is not None and abs(lead) > interval:
                    clear.add((number, column))
        title = f"Difference from {self.baseline} (points, with the 95% interval of paired seeds)"
        meaning = "Bold is a difference whose interval excludes zero."
        return Table(title, ["", "Pairs", *columns], rows, (), frozenset(clear), meaning)

    def _details(self) -> dict[str, Columns]:
        finished = [metrics for seeds in self.results.values() for metrics in seeds.values()]
        sets = dict.fromkeys(name for metrics in finished for name in metrics["ood"])
        overall: dict[str, Columns] = {
            "Accuracy": {group.capitalize(): ("accuracy", group) for group in summary.GROUPS},
            "Head classes against OOD": _detection("head_against_ood"),
            "Tail classes against OOD": _detection("tail_against_ood"),
        }
        for side in (x for x in ("near", "far") if any(x in metrics for metrics in finished)):
            columns = {"FPR95 (OpenOOD)": (side, "fpr95_ood_positive"), "AUROC": (side, "auroc")}
            overall[f"Mean of the {side} OOD sets"] = dict(columns)
        return overall | {f"OOD set {name}": _detection("ood", name) for name in sets}

    def tables(self) -> list[Table]:
        details = [self.table(title, columns) for title, columns in self._details().items()]
        return [self.main(), self.differences(), *details]

    def _csv_rows(self) -> Iterator[tuple[object, ...]]:
        yield "row", "metric", "seeds", "mean", "deviation", "difference", "interval"
        for columns in [_detection("mean"), *self._details().values()]:
            for row in self.study.rows:
                for place in columns.values():
                    values = self.values(row, place)
                    figures = *mean_and_deviation(values), *self._lead(row, place)
                    yield row, ".".join(place), len(values), *figures

    def _report(self) -> bytes:
        figures = []
        columns = {"AUROC": ("mean", "auroc"), "FPR95": ("mean", "fpr95")} | _CIFAR | _ACCURACY
        for title, place in self._filled(columns).items():
            seeds = {row: list(self.values(row, place).values()) for row in self.study.rows}
            seeds = {row: values for row, values in seeds.items() if values}
            draw = functools.partial(plots.intervals, values=seeds, label=f"{title} (%)")
            address = plots.render(draw, height=0.9 + 0.26 * len(seeds))
            figures.append(report.Plot(title, "A dot for each seed, a bar at the mean.", address))
        runs = {f"{c.row}, seed {c.config.seed}": name_of(c.training) for c in self.study.cells}
        paths = {title: f"runs/{name}/report.html" for title, name in runs.items()}
        main, differences, *details = self.tables()
        links = {title: f"../{at}" for title, at in paths.items() if (self.workdir / at).exists()}
        content = {"tables": [main, differences], "plots": figures, "appendices": details}
        settings = configs.flatten(self.study.base)
        title = f"Study: {self.study.name}"
        return pages.render("report", title=title, links=links, settings=settings, **content)

    def outputs(self) -> files.Outputs:
        """Where the tables go, if they may."""
        record = self.workdir / f".{self.study.name}.written.json"
        outputs = files.Outputs(self.workdir / self.study.name, record, self.overwrite)
        if (self.workdir / "results").exists():
            migrate.record_results(outputs)
        outputs.require("tables.md", "tables.tex", "tables.csv", "report.html")
        return outputs

    def write(self) -> epath.Path:
        path, tables = self.workdir / self.study.name, self.tables()
        formats = {"tables.md": Table.as_markdown, "tables.tex": Table.as_latex}
        contents = {x: ("\n\n".join(map(f, tables)) + "\n").encode() for x, f in formats.items()}
        contents |= {"tables.csv": csv_text.encode(self._csv_rows()), "report.html": self._report()}
        with files.exclusive(self.workdir, waits=True):  # other shards may end at the same moment
            self.outputs().write(contents)
        return path
