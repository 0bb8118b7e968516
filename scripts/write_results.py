"""Writes the tables of docs/results.md from docs/results.csv, which has a line for each run.

Given a sweep or a single run, and where it ran, it first adds or replaces their lines.
"""

import argparse
import csv
import json
import math
import re
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from cocl_jax import base_config
from cocl_jax.experiments.comparison import mean_and_deviation, paired_difference
from cocl_jax.experiments.sweep import Study, settings_of
from cocl_jax.reports.tables import Table
from cocl_jax.runs import history
from cocl_jax.runs.config import flatten, resolve
from cocl_jax.runs.folder import StoredRun

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
RUNS = PAGE.with_suffix(".csv")
Line = dict[str, str]
Seeds = dict[int, Line]
CPU, H100 = "two CPU cores", "one H100"

# A table's headings, and their columns in the CSV.
ACCURACY = {"Accuracy": "accuracy.all", "Tail accuracy": "accuracy.tail"}
CIFAR = {"AUROC, CIFAR only": "cifar.auroc"}
DETECTION = {"AUROC": "auroc", "AP-in": "ap_in", "AP-out": "ap_out", "FPR95": "fpr95"}
MAIN = {title: f"mean.{key}" for title, key in DETECTION.items()} | CIFAR | ACCURACY
BRIEF = {title: MAIN[title] for title in ("AUROC", "FPR95", *CIFAR, "Accuracy")}
NEAR = {"Near AUROC": "cifar.auroc", "Near FPR95": "cifar.fpr95"} | ACCURACY
GROUPS = {"Head AUROC": "head_against_ood.auroc", "Tail AUROC": "tail_against_ood.auroc"}
CURVE = {f"{n}0%": f"id_loss.{n}0" for n in range(1, 11)}
WHOLE = BRIEF | {"Head accuracy": "accuracy.head", "Tail accuracy": "accuracy.tail"}


class Claim(NamedTuple):
    config: str
    study: str
    seeds: int = 1
    columns: dict[str, str] = MAIN
    rows: tuple[str, ...] | None = None  # all of the study's, if None
    leads: tuple[tuple[str, str], ...] = ()  # the first row of a pair should lead the second
    settings: tuple[tuple[str, object], ...] = ()  # on top of the config


CIFAR10, CIFAR100, CLEAN = "small_protocol:cifar10", "small_protocol:cifar100", "clean_protocol"
RECIPES = ("The paper's recipe", "Plus")
SCORES = ("with the paper's score", "with the energy score")
COCL_LEADS = (("COCL", "OE"), ("COCL", "OCL"))
PLUS_LEADS = tuple(("Plus", row) for row in (RECIPES[0], *SCORES))
PAIR = "scripts/oe_and_cocl.py"
BFLOAT16 = (("model.dtype", "bfloat16"),)
# The page has each table between `<!-- table: NAME -->` and `<!-- end -->`.
TABLES = {
    "leads": Claim(CIFAR10, "comparison", 3, BRIEF, rows=(), leads=(("OCL", "OE"), *COCL_LEADS)),
    "head_tail": Claim(CIFAR10, "head_tail", 3, GROUPS, leads=COCL_LEADS),
    "bfloat16": Claim(CIFAR10, PAIR, 2, BRIEF | GROUPS, ("COCL",), settings=BFLOAT16),
    "methods": Claim(CIFAR10, "comparison", 3),
    "parts": Claim(CIFAR10, "ablation"),
    "later": Claim(CIFAR10, "later_methods"),
    "plus": Claim(CLEAN, "plus", 3, NEAR, leads=PLUS_LEADS),
    "plus_longer": Claim(CLEAN, "plus", 1, NEAR, RECIPES, settings=(("train.epochs", 45),)),
    "plus_cifar100": Claim(CIFAR100, "plus", rows=(*RECIPES, *SCORES)),
    "plus_tin": Claim(CIFAR10, "plus", rows=(*RECIPES, "without source hiding", *SCORES)),
}
# Single runs at full size: a row's title, and its lines' recipe, settings and hardware.
RECIPE_ROWS = (
    ("COCL", "", "", H100),
    ("COCL as printed", "", "method.variant=paper", H100),
    (
        "COCL as printed, at half the temperature",
        "",
        "method.temperature=0.035 method.variant=paper",
        H100,
    ),
    ("OCL", "", "method.name=ocl", H100),
    ("OE", "", "method.name=oe", H100),
    ("the plus recipe", "plus:", "", H100),
    ("the speed run, on a CPU", "speed_run:", "", CPU),
)
CURVE_ROWS = RECIPE_ROWS[0], *RECIPE_ROWS[-2:]
OF_SINGLE = {
    "full_cifar100": ("CIFAR100-LT", WHOLE, RECIPE_ROWS, "cifar100lt"),
    "full_cifar10": ("CIFAR10-LT", WHOLE, RECIPE_ROWS, "cifar10lt"),
    "curves": (
        "The mean loss on known training images of CIFAR100-LT, in each tenth of the training",
        CURVE,
        CURVE_ROWS,
        "cifar100lt",
    ),
}


def plain(settings: dict[str, Any]) -> dict[str, str]:
    """As text. A source with alternatives goes by its last resort, as it does in a run's name."""
    return {key: re.sub(r"[^=,|]+\|", "", str(value)) for key, value in settings.items()}


def words(settings: dict[str, Any], config: str) -> str:
    """What differs from `config` but the seed, as `key=value`. `settings_of` gives `settings`."""
    settings, base = plain(settings), plain(settings_of(resolve(base_config(config), {})))
    method = {key: settings[key] for key in settings.keys() & {"method.name"}}
    defaults = flatten(resolve(base_config(), method))
    undone = {key: defaults[key] for key in base.keys() & defaults.keys() - settings.keys()}
    changed = {key: value for key, value in settings.items() if (key, value) not in base.items()}
    differing = (undone | changed).items()
    ordered = sorted(differing, key=lambda item: (item[0] != "method.name", item[0]))
    return " ".join(f"{key}={value}" for key, value in ordered if key != "seed")


def line_of(settings: dict[str, Any], metrics: dict[str, Any], config: str) -> Line:
    parts = {name: metrics.get(name) for name in ("mean", "head_against_ood", "tail_against_ood")}
    figures = {f"accuracy.{group}": value for group, value in metrics["accuracy"].items()}
    for name, part in (parts | metrics["ood"]).items():
        figures |= {f"{name}.{key}": (part or {}).get(key) for key in DETECTION.values()}
    seed = str(settings.get("seed", 0))
    line = {"config": config, "settings": words(settings, config), "seed": seed}
    return line | {key: f"{value:.4f}" for key, value in figures.items() if value is not None}


def read() -> dict[tuple[str, str, str, int], Line]:
    with RUNS.open(newline="") as file:
        return {key_of(line): line for line in csv.DictReader(file)}


def key_of(line: Line) -> tuple[str, str, str, int]:
    return line["config"], line["settings"], line["hardware"], int(line["seed"])


def curve(lines: list[history.Line]) -> Line:
    """`lines` are a run's history."""
    tenths: dict[str, list[float]] = {}
    for line in lines:
        tenth = math.ceil(10 * line["step"] / lines[-1]["step"])
        tenths.setdefault(CURVE[f"{tenth}0%"], []).append(line["id_loss"])
    return {column: f"{fmean(losses):.4f}" for column, losses in tenths.items()}


def lines_in(workdir: Path, config: str) -> list[Line]:
    if (metrics := workdir / "metrics.json").exists():
        run = StoredRun.open(workdir)
        folder = f"{run.config.data.dir}/"  # a run stores its sources by their whole paths
        settings = {key: str(x).replace(folder, "") for key, x in settings_of(run.config).items()}
        line = line_of(settings, json.loads(metrics.read_text()), config)
        return [line | curve(history.read(run.path))]
    records = (json.loads(path.read_text()) for path in sorted(workdir.glob("results/*.json")))
    return [line_of(record["settings"], record["metrics"], config) for record in records]


def add(lines: list[Line]) -> None:
    runs = read()
    for line in lines:
        print("Replaced" if key_of(line) in runs else "Added", *key_of(line))
        runs[key_of(line)] = line
    header = dict.fromkeys(column for line in runs.values() for column in line)
    with RUNS.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(header), lineterminator="\n")
        writer.writeheader()
        writer.writerows(runs[key] for key in sorted(runs))


def values(seeds: Seeds, column: str) -> dict[int, float]:
    return {seed: float(line[column]) for seed, line in seeds.items()}


def figure(seeds: Seeds, column: str) -> str:
    mean, deviation = mean_and_deviation(values(seeds, column))
    mean += 1e-9  # so that a line's 82.7550 rounds up, though the nearest float lies below it
    is_bare = deviation is None or column in CURVE.values()
    return f"{mean:.2f}" + ("" if is_bare else f" ± {deviation:.2f}")


def verdict(difference: float, interval: float | None) -> str:
    if interval is None:
        return f"{difference:+.1f}, one seed"
    word = "within noise" if abs(difference) <= interval else "held" if difference > 0 else "failed"
    return f"{difference:+.1f} ± {interval:.1f}, {word}"


def lead(ahead: Seeds, behind: Seeds, column: str) -> str:
    more, less = (behind, ahead) if "fpr95" in column else (ahead, behind)
    return verdict(*paired_difference(values(more, column), values(less, column)))


def text_of(claim: Claim) -> str:
    config = resolve(base_config(claim.config), dict(claim.settings))
    file = PAGE.parents[1] / claim.study if claim.study == PAIR else claim.study
    study, runs = Study.load(str(file), config, claim.seeds), read()
    found: dict[str, Seeds] = {row: {} for row in study.rows}
    for cell in study.cells:
        key = claim.config, words(settings_of(cell.config), claim.config), CPU, cell.config.seed
        if key in runs:
            found[cell.row][cell.config.seed] = runs[key]
    names, columns = study.rows if claim.rows is None else claim.rows, claim.columns.values()
    rows = [
        [name, str(len(found[name])), *(figure(found[name], column) for column in columns)]
        for name in names
        if found[name]
    ]
    for ahead, behind in claim.leads:
        if pairs := len(found[ahead].keys() & found[behind].keys()):
            leads = [lead(found[ahead], found[behind], column) for column in columns]
            rows.append([f"Lead: {ahead} vs. {behind}", str(pairs), *leads])
    flags = [f"--config={claim.config}", "--config.data.dir=FOLDER", f"--seeds={claim.seeds}"]
    flags += [f"--config.{key}={value}" for key, value in claim.settings]
    waiting = [name for name in names if not found[name]]
    notes = [f"Not run: {'; '.join(waiting)}."] * bool(waiting)
    title = f"`cocl sweep {claim.study} {' '.join(flags)}`"
    return Table(title, ["", "Seeds", *claim.columns], rows, tuple(notes)).as_markdown()


def of_single_runs(title: str, columns: dict[str, str], recipes: tuple, data: str) -> str:
    runs, rows = read(), []
    for name, recipe, settings, hardware in recipes:
        wanted = f"stand_in:{recipe}{data}", settings, hardware
        seeds = {key[3]: line for key, line in runs.items() if key[:3] == wanted}
        rows.append([name, str(len(seeds)), *(figure(seeds, x) for x in columns.values())])
    return Table(title, ["", "Seeds", *columns], rows).as_markdown()


def page() -> str:
    def text(name: str) -> str:
        return of_single_runs(*OF_SINGLE[name]) if name in OF_SINGLE else text_of(TABLES[name])

    return re.sub(
        r"(?s)(<!-- table: (\w+) -->).*?(<!-- end -->)",
        lambda match: "\n\n".join([match[1], text(match[2]), match[3]]),
        PAGE.read_text(),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", nargs="?", type=Path, help="a sweep's or a run's folder")
    parser.add_argument("--config", help="its config, such as small_protocol:cifar10")
    parser.add_argument("--commit", help="that it ran at")
    parser.add_argument("--hardware", default=CPU, help=f"that it ran on (default: {CPU})")
    arguments = parser.parse_args()
    if len({bool(x) for x in (arguments.workdir, arguments.config, arguments.commit)}) > 1:
        parser.error("Give a folder with its --config and --commit, or none of them.")
    if arguments.workdir:
        if not (found := lines_in(arguments.workdir, arguments.config)):
            parser.error(f"{arguments.workdir} has no metrics.json and no results/*.json.")
        add([x | {"hardware": arguments.hardware, "commit": arguments.commit} for x in found])
    PAGE.write_text(page())
