"""Evaluates a network that was trained elsewhere, from a file of its outputs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from etils import epath

from cocl_jax import steps
from cocl_jax.data.sources import arrays
from cocl_jax.errors import UserError, some
from cocl_jax.evaluation import outputs_file
from cocl_jax.evaluation.evaluation import Metrics
from cocl_jax.reports import report
from cocl_jax.runs import config as configs, files
from cocl_jax.runs.files import Outputs
from cocl_jax.runs.settings import Settings
from cocl_jax.support import buckets, hosts

_KEYS = ("eval.score", "eval.acceptance", "eval.rebalance")


def report_beside(output: str) -> epath.Path:
    return files.of_format(output, ".json").with_suffix(".html")


def evaluate(
    file: str,
    overrides: Mapping[str, Any],
    output: str | None = None,
    every_score: bool = False,
    overwrite: bool = False,
) -> Metrics:
    """The logits are taken as they are. With `output`, it writes the metrics and a report."""
    configs.resolve({}, overrides)
    if others := sorted(overrides.keys() - set(_KEYS)):
        raise UserError(f"{some(others)} cannot act on a file of outputs. Only {some(_KEYS)} can.")
    if output:
        page_name, path = report_beside(output).name, files.absolute(output)
        (outputs := Outputs.at(path, overwrite)).require(page_name)
    if not buckets.exists(source := buckets.absolute(file)):
        raise UserError(f"{file} was not found. Check the path.")
    loaded = arrays.load(buckets.local_copy(source) if buckets.is_remote(source) else Path(source))
    try:
        data, parts, layer = outputs_file.parse(loaded if isinstance(loaded, dict) else {})
    except UserError as error:
        raise UserError(f"Cannot use {file}: {error}") from error

    counts = data.train.counts()
    has_outlier_class = parts["test"].logits.shape[1] > len(counts)
    method = "ocl" if has_outlier_class else "msp"
    config = configs.resolve({}, {**overrides, "method.name": method})
    settings = Settings.of(config)
    network = steps.build_network(settings.model, settings.method, counts)  # it never runs
    about: Any = network, {}, settings.decoder, counts, 1, settings.method
    encoder = outputs_file.StoredOutputs(*about, parts=parts, layer=layer)
    model = steps.fit(encoder, steps.build_head(settings, counts), data, settings)
    found = steps.evaluate(model, data)
    found = steps.rank_scores(found, data) if every_score else found
    found.metrics.update(step=None, method=None)
    found.metrics.update(outputs=Path(file).name, outlier_class=has_outlier_class)
    if output and hosts.is_first():
        keys = {key: configs.flatten(config)[key] for key in _KEYS}
        page = report.of_evaluation(Path(file).name, found, keys)
        outputs.write({path.name: files.as_json(found.metrics), page_name: page})
    return found.metrics
