"""What `cocl train` does with its flags."""

from argparse import Namespace

from etils import epath
from ml_collections import ConfigDict

from cocl_jax.classifier.extractor import local_placement
from cocl_jax.cli import process
from cocl_jax.encoders import backbones
from cocl_jax.errors import UserError
from cocl_jax.runs import config as configs, files, folder, settings
from cocl_jax.runs.migrate import ANY_CONFIG
from cocl_jax.support import python_files
from cocl_jax.support.compiling import in_background


def _recipe(flags: Namespace, path: epath.Path) -> tuple[ConfigDict, folder.Origin]:
    """The config that is named. A stored run also resumes with none, or with one that is gone."""
    try:
        if not flags.config:
            raise UserError("Give --config, such as photos, or the --workdir of a run to resume.")
        base = configs.base_config(flags.config)
    except UserError:
        if not (path / "config.json").exists():
            raise
        run = folder.StoredRun.open(path)
        if flags.config and run.origin.shipped not in (flags.config.replace(":", "_"), ANY_CONFIG):
            raise
        values = configs.flatten(run.config)
        python_files.require_trusted({key: values[key] for key in values.keys() - flags.overrides})
        return run.config, run.origin._replace(keys=[*{*run.origin.keys, *flags.overrides}])
    return base, folder.Origin(configs.shipped_name(flags.config), [*flags.overrides])


def train(flags: Namespace) -> None:
    process.compute_in_this_thread()
    workdir = flags.workdir or f"runs/{flags.config and configs.name_of(flags.config)}"
    base, origin = _recipe(flags, path := files.absolute(workdir))
    config = configs.resolve(base, flags.overrides)
    # A CPU's kernels may have to be built, which can go on beside the slow imports and the reading.
    model = settings.Settings.of(config).model
    in_background(backbones.of(model).build, model, local_placement())
    with process.importing():
        from cocl_jax.cli.commands import show_metrics
        from cocl_jax.experiments import api

    options = {"origin": origin, "overwrite": flags.overwrite, "profile_dir": flags.profile}
    done = api.train(config, path, flags.script, stopper=process.stop_on_signal, **options)
    if done and done.metrics:
        show_metrics(done.metrics, f"Report: {workdir.rstrip('/')}/report.html")
