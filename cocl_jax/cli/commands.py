"""What the commands that read a config or test sets do with their flags."""

from argparse import Namespace

from ml_collections import ConfigDict

from cocl_jax.classifier.reopened import Reopened
from cocl_jax.cli import process
from cocl_jax.data.image_set import MissingData
from cocl_jax.encoders import pretrained
from cocl_jax.errors import UserError
from cocl_jax.evaluation.evaluation import Metrics
from cocl_jax.experiments import api, outside, review as reviews, sweep as sweeps
from cocl_jax.experiments.comparison import Comparison
from cocl_jax.experiments.sweep import Study
from cocl_jax.reports import answers, review as pages, summary
from cocl_jax.reports.tables import Table
from cocl_jax.runs import config as configs, files
from cocl_jax.runs.settings import Settings
from cocl_jax.support import hosts


def _config(flags: Namespace) -> ConfigDict:
    process.compute_in_this_thread()
    return configs.resolve(configs.base_config(flags.config), flags.overrides)


def _show(*parts: Table | str | None) -> None:
    if hosts.is_first():
        texts = (part.as_text() if isinstance(part, Table) else part for part in parts)
        print("\n\n".join(filter(None, texts)), flush=True)


def show_metrics(metrics: Metrics, where: str | None = None) -> None:
    _show(summary.headline(metrics), *summary.tables(metrics), *summary.trust(metrics))
    _show(f"\n{answers.as_text(metrics)}", where, summary.calibration_effect(metrics))


def evaluate(flags: Namespace) -> None:
    overrides = dict(flags.overrides)
    if flags.ood is not None:
        overrides["data.ood"] = ",".join(filter(None, flags.ood))
    if flags.score and flags.score != "all":
        overrides["eval.score"] = flags.score
    options = {"output": flags.output, "overwrite": flags.overwrite}
    options["every_score"] = flags.score == "all"
    if flags.outputs is None:
        run = Reopened.open(flags.workdir, overrides, flags.method_file, flags.step, **options)
        show_metrics(api.evaluate(run, flags.script).metrics)
    elif flags.step is not None:
        raise UserError("Only a run has checkpoints. Leave --step out, or give --workdir.")
    else:
        where = flags.output and f"Report: {outside.report_beside(flags.output)}"
        show_metrics(outside.evaluate(flags.outputs, overrides, **options), where)


def prepare(flags: Namespace) -> None:
    settings = Settings.of(_config(flags))
    sources, rows, missing = settings.sets.sources, [], dict[str, str]()
    ood = {f"OOD {name}": source for name, source in sources.named(settings.sets.ood).items()}
    for role, source in (settings.sets.by_role | ood).items():
        try:
            if source not in missing:
                images = sources.open(source, "train" if role in ("train", "outliers") else "test")
                rows.append([role, sources.chosen(source), str(len(images))])
        except MissingData as error:
            missing[source] = f"{role}: {error}"
    if settings.model.pretrained:
        pretrained.load_backbone(settings.model, sources.may_download)
        rows.append(["weights", settings.model.pretrained, ""])
    _show(Table("Ready", ["Set", "Source", "Images"], rows) if rows else None)
    if missing:
        raise UserError("\n  ".join(["These must come by hand:", *missing.values()]))


def review(flags: Namespace) -> None:
    path = files.of_format(flags.output, ".html", ".csv")
    outputs = files.Outputs.at(path, flags.overwrite, flags.sources)
    run = Reopened.open(flags.workdir, {}, flags.method_file)
    if flags.budget is None:
        found = reviews.gather(run, flags.sources)
    else:
        found = reviews.ask(run, flags.sources, flags.budget)
    render = pages.as_csv if path.suffix.lower() == ".csv" else pages.as_page
    outputs.write({path.name: render(found)})
    rejected, doubted = found.of_kind("rejected"), found.of_kind("label")
    clusters = len({finding.cluster for finding in rejected})
    new = f"{len(rejected)} of {found.new_count} new images rejected, in {clusters} clusters; "
    new = new if found.new_count else ""
    said = f"{new}{len(doubted)} doubtful labels."
    if asked := found.of_kind("asked"):
        said = f"label these {len(asked)} photos, save the corrections, and run `cocl adapt`."
    _show(f"Wrote {flags.output}: {said}", *found.notes)


def sweep(flags: Namespace) -> None:
    study = Study.load(flags.study, _config(flags), flags.seeds)
    workdir = files.absolute(flags.workdir or f"runs/{configs.name_of(flags.config)}_studies")
    comparison = Comparison(study, workdir, flags.baseline or study.rows[0], flags.overwrite)
    work = sweeps.shard_of(study, flags.shard)
    if flags.dry_run:
        names = {name: "; ".join(cell.row for cell in cells) for name, cells in work.items()}
        rows = [[name, sweeps.status(workdir, name, work[name]), names[name]] for name in work]
        _show(Table(f"{len(rows)} runs in {workdir}", ["Run", "State", "Rows"], rows))
        return
    comparison.outputs()  # a refusal must come before the work
    stopper = process.stop_on_signal
    is_done = flags.tables_only or sweeps.run(work, workdir, stopper, flags.overwrite)
    if is_done and hosts.is_first():
        if not any(comparison.results.values()):
            raise UserError(f"{workdir} has no finished run of this study. Check --workdir.")
        where = f"All tables, and the report: {comparison.write()}"
        _show(comparison.main(), comparison.differences(), where)
