"""The commands and their flags. It imports nothing heavy, so that `--help` answers at once."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from cocl_jax import __version__
from cocl_jax.errors import UserError, suggest

_OVERRIDE = "--config."
_TAKE_OVERRIDES = ("train", "evaluate", "prepare", "check", "sweep")
_TAKE_SOURCES = ("predict", "review", "explain", "threshold", "add", "adapt")
_OPEN_A_MODEL = (*_TAKE_SOURCES, "export", "serve")
_IMAGES = "images, folders, archives, lists or arrays"
_MODEL = "a run's folder, or a saved .cocl file"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message}. See `{self.prog} --help`.")


def _command(commands: Any, name: str, summary: str, example: str) -> argparse.ArgumentParser:
    epilog = f"example:\n  cocl {name} {example}"
    if name in _TAKE_OVERRIDES:
        epilog = f"--config.KEY=VALUE sets a key of the config.\n\n{epilog}"
    description = f"{summary[0].upper()}{summary[1:]}."
    texts = {"help": summary, "description": description, "epilog": epilog}
    style = argparse.RawDescriptionHelpFormatter
    command = commands.add_parser(name, formatter_class=style, allow_abbrev=False, **texts)
    if name in _OPEN_A_MODEL:
        command.add_argument("--workdir", required=True, help=_MODEL)
    if name in _TAKE_SOURCES:
        count = "*" if name == "review" else "+"
        command.add_argument("sources", nargs=count, metavar="source", help=_IMAGES)
    return command


def _add_cluster(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("one job on several hosts").add_argument
    add("--distributed", action="store_true", help="join all tasks of srun, or a TPU pod's hosts")
    add("--coordinator_address", metavar="HOST:PORT", help="where the first process listens")
    add("--num_processes", type=int, metavar="N", help="how many processes take part")
    add("--process_id", type=int, metavar="I", help="this one's number, from 0")


def _add_run_commands(commands: Any) -> None:
    config = "a config file, or a shipped config's name"
    summary = "train a model and evaluate it; the same command again resumes"
    example = "--config=photos --config.data.train=photos/ --workdir=runs/birds"
    add = _command(commands, "train", summary, example).add_argument
    add("--config", help=f"{config} (default: that of the run in --workdir)")
    add("--workdir", help="the run's folder (default: runs/<config name>)")
    add("--profile", metavar="DIR", help="write a profiler trace of a few steps")

    summary = "score a trained run, or another network's outputs, on its test sets"
    example = "--workdir=runs/demo --ood=noise=noise:gaussian --score=energy --output=energy.json"
    evaluate = _command(commands, "evaluate", summary, example)
    add = evaluate.add_mutually_exclusive_group(required=True).add_argument
    add("--workdir", help=_MODEL)
    add("--outputs", metavar="FILE.npz", help="or the logits and features of any other network")
    add = evaluate.add_argument
    add("--ood", action="append", metavar="NAME=SOURCE", help="replaces the OOD sets; may repeat")
    add("--score", help="a detector, such as knn or FILE.py:CLASS; or all, to rank every one")
    add("--step", type=int, metavar="N", help="judge this checkpoint; see train.keep_every")
    add("--output", metavar="FILE.json", help="write the metrics here, and leave the run as it is")

    summary = "fetch and convert all the data that a config needs"
    prepare = _command(commands, "prepare", summary, "--config=cifar100lt --config.data.dir=data")
    prepare.add_argument("--config", required=True, help=config)

    summary = "run a study over settings and seeds, and write its tables"
    sweep = _command(commands, "sweep", summary, "ablation --config=cifar10lt --seeds=3 --dry_run")
    add = sweep.add_argument
    add("study", help="a study file, or a shipped study's name")
    add("--config", required=True, help=config)
    add("--workdir", help="shared by all studies of a config (default: runs/<config name>_studies)")
    add("--seeds", type=int, default=1, metavar="N", help="runs of each row (default: 1)")
    add("--baseline", metavar="ROW", help="the row that others are compared with (default: first)")
    add("--shard", default="0/1", metavar="I/N", help="do only machine I's part, counting from 0")
    add("--dry_run", action="store_true", help="list the work, and do none of it")
    add("--tables_only", action="store_true", help="write the tables from what has finished")


def _add_image_commands(commands: Any) -> None:
    summary = "look for problems in your images before training"
    add = _command(commands, "check", summary, "photos/ --outliers=other_photos/").add_argument
    add("source", nargs="?", help="the training images")
    add("--test", metavar="SOURCE", help="test images, if they are separate")
    add("--outliers", metavar="SOURCE", help="images of none of the classes")
    add("--config", default="custom", help="check the sets that this config names")
    add("--output", metavar="FILE", help="an .html page with a few images of each class")

    summary = "name the class of each image, or call it unknown"
    example = "--workdir=runs/birds new_photos/ --output=predictions.csv"
    add = _command(commands, "predict", summary, example).add_argument
    add("--output", metavar="FILE", help="a .csv or .jsonl file (default: CSV on standard output)")
    add("--copy_to", metavar="FOLDER", help="also sort copies of the images into folders there")
    add("--link", action="store_true", help="with --copy_to, make symbolic links and not copies")
    add("--groups", metavar="PATTERN|auto", help="one verdict for each burst, by names or likeness")

    summary = "show why each image got its class and verdict"
    example = "--workdir=runs/birds odd.jpg --output=why.html"
    add = _command(commands, "explain", summary, example).add_argument
    add("--output", required=True, metavar="FILE", help="an .html page")

    summary = "choose the acceptance from what the mistakes cost"
    example = "--workdir=runs/birds strangers/ --miss_cost=5 --unknown_share=0.1"
    add = _command(commands, "threshold", summary, example).add_argument
    cost = "of accepting an unknown image, where rejecting a known one costs 1"
    add("--miss_cost", type=float, required=True, metavar="COST", help=cost)
    share = "the fraction of the images in use that will be unknown (default: 0.5)"
    add("--unknown_share", type=float, default=0.5, metavar="FRACTION", help=share)
    add("--output", metavar="FILE", help="an .html page with the curve")

    summary = "add images of a new class, or of old ones, without the old images"
    example = "--workdir=birds.cocl wrens/ --label=wren --output=birds2.cocl"
    add = _command(commands, "add", summary, example).add_argument
    add("--label", metavar="CLASS", help="the class of all these (default: the source's own)")
    add("--output", required=True, metavar="FILE", help="the new .cocl file")

    summary = "fit a model to a new camera or light, without the old images"
    example = "--workdir=birds.cocl new_site/ --corrections=corrections.csv --output=site.cocl"
    add = _command(commands, "adapt", summary, example).add_argument
    add("--corrections", default="", metavar="FILE", help="a few labels, from `review --budget`")
    add("--output", required=True, metavar="FILE", help="the new .cocl file")

    summary = "set models side by side on the same test images"
    add = _command(commands, "compare", summary, "runs/birds runs/birds2").add_argument
    add("workdirs", nargs="+", metavar="run", help="runs' folders, or saved .cocl files")
    add("--test", metavar="SOURCE", help="labelled images (default: the first test set of a run)")
    add("--ood", action="append", metavar="SOURCE", help="unknown images; may repeat")

    summary = "answer requests for predictions over HTTP"
    add = _command(commands, "serve", summary, "--workdir=birds.cocl --port=8000").add_argument
    add("--host", default="127.0.0.1", help="the address to listen on (default: this machine only)")
    add("--port", type=int, default=8000, help="(default: 8000; 0 takes a free one)")
    add("--max_megabytes", type=float, default=25, metavar="MB", help="of a request (default: 25)")
    add("--queue", type=int, default=64, metavar="N", help="requests at a time (default: 64)")

    summary = "look through what a run rejects and the labels that it doubts, and correct them"
    example = "--workdir=runs/birds new_photos/ --output=review.html"
    add = _command(commands, "review", summary, example).add_argument
    add("--output", required=True, metavar="FILE", help="an .html page, or a .csv of the findings")
    add("--budget", type=int, metavar="N", help="show only the N images to label for `cocl adapt`")

    summary = "write the model as one file"
    example = "--workdir=runs/birds --output=birds.onnx"
    add = _command(commands, "export", summary, example).add_argument
    add("--output", required=True, metavar="FILE", help="a .cocl, .onnx or .stablehlo file")
    add("--int8", action="store_true", help="a smaller and faster .onnx file, with 8-bit weights")
    thumbnails = "put small copies of the training images in a .cocl file, for `cocl explain`"
    add("--thumbnails", action="store_true", help=thumbnails)


def split_overrides(arguments: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Takes out `--config.KEY=VALUE` and `--config.KEY VALUE`."""
    others, overrides, rest = [], {}, iter(arguments)
    for argument in rest:
        if not argument.startswith(_OVERRIDE):
            others.append(argument)
            continue
        key, equals, value = argument.removeprefix(_OVERRIDE).partition("=")
        if not equals and (value := next(rest, "--")).startswith("--"):
            raise UserError(f"{argument} has no value. Write {argument}=VALUE.")
        overrides[key] = value
    return others, overrides


def build_parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The parser of `cocl`, and that of each command."""
    parser = _Parser(
        prog="cocl",
        description='Classifiers for long-tailed images that can say "unknown".',
        epilog="example: cocl train --config=demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cocl-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")
    _add_run_commands(commands)
    _add_image_commands(commands)
    for name in ("train", "evaluate", "sweep"):
        _add_cluster(commands.choices[name])
    for name in ("predict", "explain", "export", "serve"):
        summary = "the fraction of known images to accept, such as 0.9 (default: the run's own)"
        add = commands.choices[name].add_argument
        add("--acceptance", type=float, metavar="FRACTION", help=summary)
    for name in (*_OPEN_A_MODEL, "evaluate", "compare"):
        summary = "execute this as the run's own method, backbone or detector; may repeat"
        add = commands.choices[name].add_argument
        add("--method_file", action="append", metavar="FILE.py", help=summary)
    for name in (*_TAKE_SOURCES, "train", "sweep", "evaluate", "export", "check"):
        summary = "replace files that cocl did not write, or that have changed since"
        commands.choices[name].add_argument("--overwrite", action="store_true", help=summary)
    return parser, dict(commands.choices)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    others, overrides = split_overrides(arguments)
    parser, commands = build_parsers()
    flags, unknown = parser.parse_known_args(others or ["--help"])
    if flags.command in _TAKE_SOURCES:  # argparse takes no source after a flag
        flags.sources += [word for word in unknown if not word.startswith("-")]
        unknown = [word for word in unknown if word.startswith("-")]
    if flags.command not in _TAKE_OVERRIDES:
        unknown += [_OVERRIDE + key for key in overrides]
    if unknown:
        word = unknown[0].partition("=")[0]
        known = list(commands[flags.command]._option_string_actions)
        advice = f"Did you mean {_OVERRIDE}{word[2:]}?" if "." in word[2:] else suggest(word, known)
        if not word.startswith("--") or word.startswith(_OVERRIDE):
            advice = f"See `cocl {flags.command} --help`."
        raise UserError(f"cocl {flags.command} does not take {word}. {advice}")
    flags.overrides = overrides
    return flags
