"""Which Python files may be executed. A run folder is data, and has no say in that."""

import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cocl_jax.errors import UserError
from cocl_jax.support import cache
from cocl_jax.support.python_files import split

# The keys that take `FILE.py:CLASS`.
KEYS = ("method.name", "model.name", "eval.score")
Named = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None

_log = logging.getLogger(__name__)
_named: set[Path] = set()  # by this process's user


def own_code(values: Mapping[str, Any]) -> dict[str, tuple[Path, str]]:
    """The file and the class, for each key that names one."""
    return {key: parts for key in KEYS if (parts := split(str(values.get(key))))}


def _record(file: Path) -> Path:
    return cache.state_folder("methods") / hashlib.sha256(os.fsencode(file)).hexdigest()


def _is_trusted(file: Path) -> bool:
    try:
        return file in _named or _record(file).exists()
    except OSError:
        return False


def remember(values: Mapping[str, Any]) -> None:
    """This user trains with these files, so their runs may name them."""
    for file, _ in own_code(values).values():
        _named.add(file := file.resolve())
        try:
            _record(file).write_bytes(os.fsencode(file))
        except OSError as error:
            _log.warning("Later commands will need --method_file=%s (%s).", file, error.strerror)


def permitted(stored: Mapping[str, Any], named: Named) -> dict[str, Any]:
    """A run's config, in which every Python file is one that this user named or trained with.

    A named file takes the place of the stored one of the same name, or of the only one.
    """
    listed = [named] if isinstance(named, str | os.PathLike) else named or []
    given = {Path(file).name: Path(file).resolve() for file in listed}
    _named.update(given.values())
    values = dict(stored) | {key: str(stored[key]) for key in KEYS if key in stored}
    files = {file for file, _ in own_code(values).values()}
    if len(files) == len(given) == 1:
        given = {files.pop().name: given.popitem()[1]}
    for key, (file, member) in own_code(values).items():
        file = given.get(file.name, file)
        if not _is_trusted(file):
            raise UserError(
                f"The run's {key} is {values[key]}, which you have not trained with. If you trust "
                "that file, name it as --method_file=FILE, or in Python as method_file."
            )
        values[key] = f"{file}:{member}"
    return values
