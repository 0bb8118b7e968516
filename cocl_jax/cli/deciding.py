"""The commands that help to decide: why this verdict, which threshold, and which model."""

import itertools
from argparse import Namespace

from cocl_jax.classifier.reopened import Reopened
from cocl_jax.cli import serving
from cocl_jax.data.sources.inputs import as_images
from cocl_jax.errors import UserError
from cocl_jax.experiments import side_by_side
from cocl_jax.reports import decisions
from cocl_jax.runs import files
from cocl_jax.runs.files import Outputs
from cocl_jax.support import progress

_MOST_EXPLAINED = 300


def explain(flags: Namespace) -> None:
    path = files.of_format(flags.output, ".html")
    outputs, classifier = Outputs.at(path, flags.overwrite, flags.sources), serving.opened(flags)
    classifier.require_verdicts()
    settings = classifier.settings
    every = as_images(flags.sources, settings.sets.sources)
    refs, more = [*itertools.islice(every, _MOST_EXPLAINED)], sum(1 for _ in every)
    notes = [f"A page holds {_MOST_EXPLAINED} images, so {more} more are left out."] if more else []
    explained = zip(refs, classifier.explainer(refs), strict=True)
    found = [*progress.bar("Explaining", len(refs), iterable=explained)]
    if all(x.prediction.error for _, x in found):
        raise UserError(f"No image could be read. {refs[0].name}: {found[0][1].prediction.error}")
    page = decisions.explanation_page(files.absolute(flags.workdir).name, classifier, found, notes)
    outputs.write({path.name: page})
    print(f"Wrote {flags.output}.", *notes)


def threshold(flags: Namespace) -> None:
    path = flags.output and files.of_format(flags.output, ".html")
    outputs = path and Outputs.at(path, flags.overwrite, flags.sources)
    classifier = Reopened.open(flags.workdir, {}, flags.method_file).own_model
    curve = classifier.cost_curve(flags.sources, flags.miss_cost, flags.unknown_share)
    said = decisions.sentences(curve, flags.miss_cost, flags.unknown_share)
    table = decisions.table(curve, classifier.settings.eval.acceptance)
    if outputs:
        title = f"Threshold of {files.absolute(flags.workdir).name}"
        outputs.write({path.name: decisions.as_page(title, curve, said, table)})
        said.append(f"Wrote {flags.output}.")
    print(table.as_text(), "", *said, sep="\n")


def compare(flags: Namespace) -> None:
    options = {"test": flags.test, "ood": flags.ood or (), "method_file": flags.method_file}
    print(side_by_side.compare(flags.workdirs, **options).as_text())
