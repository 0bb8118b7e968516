"""The commands that use a trained run. They import no training or plotting, so they start soon."""

import collections
import ipaddress
import logging
import socket
from argparse import Namespace
from collections.abc import Iterator

from cocl_jax.classifier.classifier import Classifier
from cocl_jax.classifier.model import Prediction
from cocl_jax.classifier.reopened import Reopened
from cocl_jax.cli import predictions
from cocl_jax.errors import UserError, require_extra
from cocl_jax.runs import files
from cocl_jax.runs.files import Outputs

_WATCHED = 100_000  # the last images of a prediction, among which drift is looked for

_log = logging.getLogger(__name__)


def opened(flags: Namespace) -> Classifier:
    if flags.command == "export":  # the file should say what it learnt from
        classifier = Reopened.open(flags.workdir, {}, flags.method_file).own_model
    else:
        classifier = Classifier.load(flags.workdir, flags.method_file)
    return classifier if flags.acceptance is None else classifier.with_acceptance(flags.acceptance)


def predict(flags: Namespace) -> None:
    outputs = predictions.target(flags.output, flags.sources, flags.overwrite)
    classifier, latest = opened(flags), collections.deque[Prediction](maxlen=_WATCHED)

    def rows() -> Iterator[Prediction]:
        for row in classifier.predict_iter(flags.sources):
            latest.append(row._replace(path="", candidates=None))
            yield row

    counts = predictions.write(rows(), flags.output, outputs)
    kinds = ", ".join(f"{counts[kind]} {kind}" for kind in ("known", "unknown", "unreadable"))
    _log.info("%s%s.", f"Wrote {flags.output}: " if flags.output else "", kinds)
    if classifier.sees_drift and (drift := classifier.drift(latest)).is_found:
        _log.warning("%s", drift)


def export(flags: Namespace) -> None:
    if flags.thumbnails and (flags.int8 or not flags.output.lower().endswith(".cocl")):
        raise UserError("Only a .cocl file can hold thumbnails, and it has no --int8.")
    if flags.thumbnails:
        opened(flags).save(flags.output, thumbnails=True, overwrite=flags.overwrite)
    else:
        opened(flags).export(flags.output, int8=flags.int8, overwrite=flags.overwrite)
    _log.info("Wrote %s.", flags.output)


def add(flags: Namespace) -> None:
    Outputs.at(files.absolute(flags.output), flags.overwrite, [flags.workdir])
    sources = flags.sources if flags.label is not None else ",".join(flags.sources)
    old = Reopened.open(flags.workdir, {}, flags.method_file).own_model
    new, has_thumbnails = old.add(sources, flags.label), all(old.examples.train.thumbnails)
    new.save(flags.output, thumbnails=has_thumbnails, overwrite=flags.overwrite)
    sizes = (x for each in (new, old) for x in (each.class_counts.sum(), len(each.class_names)))
    _log.info("Wrote %s: %d images in %d classes, where there were %d in %d.", flags.output, *sizes)


def _listening(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except (OSError, OverflowError) as error:
        raise UserError(f"Cannot listen on {host}:{port}: {error}. Choose another.") from error


def serve(flags: Namespace) -> None:
    for module in ("fastapi", "python_multipart", "uvicorn"):
        require_extra(module, "serve", "Serving")
    import uvicorn

    from cocl_jax.server import app

    if not (flags.queue > 0 and 0 < flags.max_megabytes <= 1000):
        raise UserError("--queue must be at least 1, and --max_megabytes between 0 and 1000.")
    with _listening(flags.host, flags.port) as listener:
        address, port = listener.getsockname()[:2]
        shown, names = f"[{address}]" if ":" in address else address, ["*"]
        if ipaddress.ip_address(address).is_loopback:
            # Or a web page could reach us by its own name.
            names = ["localhost", flags.host, shown, shown.partition(":")[0]]
        else:
            _log.warning("Anyone who can reach %s can use this model. There is no password.", shown)
        routes = app.build(opened(flags), flags.max_megabytes, flags.queue, names)
        _log.info("Serving %s at http://%s:%d/. Ctrl-C stops it.", flags.workdir, shown, port)
        uvicorn.Server(uvicorn.Config(routes, log_level="error")).run([listener])
