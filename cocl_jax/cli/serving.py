"""The commands that use a trained run. They import no training or plotting, so they start soon."""

import ipaddress
import socket
from argparse import Namespace
from collections.abc import Callable

from cocl_jax.classifier.classifier import Classifier
from cocl_jax.classifier.reopened import Reopened
from cocl_jax.cli import predictions
from cocl_jax.data.sources import corrections, inputs
from cocl_jax.errors import UserError, log, require_extra
from cocl_jax.runs import files


def opened(flags: Namespace) -> Classifier:
    if flags.command == "export":  # the file should say what it learnt from
        classifier = Reopened.open(flags.workdir, {}, flags.method_file).own_model
    else:
        classifier = Classifier.load(flags.workdir, flags.method_file)
    return classifier if flags.acceptance is None else classifier.with_acceptance(flags.acceptance)


def predict(flags: Namespace) -> None:
    predictions.write(opened(flags), flags)


def export(flags: Namespace) -> None:
    if flags.thumbnails and (flags.int8 or not flags.output.lower().endswith(".cocl")):
        raise UserError("Only a .cocl file can hold thumbnails, and it has no --int8.")
    if flags.thumbnails:
        opened(flags).save(flags.output, thumbnails=True, overwrite=flags.overwrite)
    else:
        opened(flags).export(flags.output, int8=flags.int8, overwrite=flags.overwrite)
    log.info("Wrote %s.", flags.output)


def _save_changed(flags: Namespace, change: Callable[[Classifier], Classifier]) -> None:
    files.Outputs.at(files.of_format(flags.output, ".cocl"), flags.overwrite, [flags.workdir])
    old = Reopened.open(flags.workdir, {}, flags.method_file).own_model
    new, has_thumbnails = change(old), all(old.examples.train.thumbnails)
    new.save(flags.output, thumbnails=has_thumbnails, overwrite=flags.overwrite)
    sizes = (x for each in (new, old) for x in (each.class_counts.sum(), len(each.class_names)))
    log.info("Wrote %s: %d images in %d classes, where there were %d in %d.", flags.output, *sizes)


def add(flags: Namespace) -> None:
    sources = flags.sources if flags.label is not None else ",".join(flags.sources)
    _save_changed(flags, lambda old: old.add(sources, flags.label))


def adapt(flags: Namespace) -> None:
    def adapted(old: Classifier) -> Classifier:
        sources = old.settings.sets.sources
        inputs.require_no_splits(flags.sources, sources)
        given = corrections.read(flags.corrections, sources)
        return old.adapt(*corrections.as_labels([*inputs.as_images(flags.sources, sources)], given))

    _save_changed(flags, adapted)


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
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit that
        address, port = listener.getsockname()[:2]
        shown, names = f"[{address}]" if ":" in address else address, ["*"]
        if ipaddress.ip_address(address).is_loopback:
            # Or a web page could reach us by its own name.
            names = ["localhost", flags.host, shown, shown.partition(":")[0]]
        else:
            log.warning("Anyone who can reach %s can use this model. There is no password.", shown)
        routes = app.build(opened(flags), flags.max_megabytes, flags.queue, names)
        log.info("Serving %s at http://%s:%d/. Ctrl-C stops it.", flags.workdir, shown, port)
        config = uvicorn.Config(routes, log_level="critical", timeout_graceful_shutdown=5)
        uvicorn.Server(config).run([listener])
