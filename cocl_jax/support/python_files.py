"""The Python files that users name: configs, studies, methods, backbones and detectors.

A run folder is data, and has no say in which of them may be executed.
"""

import contextlib
import functools
import hashlib
import os
import sys
import traceback
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from cocl_jax.errors import UserError, log, require_choice
from cocl_jax.support import cache

# The keys that take `FILE.py:CLASS`.
KEYS = ("method.name", "model.name", "eval.score")
# Those that take `FILE.py:FUNCTION`. Only training executes their files.
FUNCTION_KEYS = ("train.optimizer", "train.schedule", "train.transform")
Named = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None

_named: set[Path] = set()  # by this process's user


def import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise UserError(f"There is no file {path}. Check the path.")
    return _import(path.resolve(), path.read_bytes())


def split(name: str) -> tuple[Path, str] | None:
    """The two parts of `FILE.py:CLASS`, or None for any other name."""
    file, _, member = name.rpartition(":")
    return (Path(file), member) if file.endswith(".py") else None


def require_name(key: str, name: str, shipped: Collection[str]) -> None:
    if name.endswith(".py"):
        kind = "function" if key in FUNCTION_KEYS else "class"
        raise UserError(f"{key} needs the {kind} as well as the file, as in {name}:{kind.upper()}.")
    if not split(name):
        require_choice(key, name, shipped)


def member_of(key: str, name: str, shipped: Mapping[str, Any]) -> Any:
    """What `name` stands for: a shipped entry, or what a user's `FILE.py:CLASS` holds."""
    require_name(key, name, shipped)
    return vars(import_file(parts[0])).get(parts[1]) if (parts := split(name)) else shipped[name]


def require_subclass(found: Any, name: str, base: type, public_name: str) -> None:
    if not (isinstance(found, type) and issubclass(found, base)):
        file, _, member = name.rpartition(":")
        raise UserError(f"{file} has no class {member} that derives from {public_name}.")


def function_of(path: Path, name: str) -> Callable[..., Any]:
    if not callable(function := vars(import_file(path)).get(name)):
        raise UserError(f"{path} must be a Python file with a function {name}. Add one.")
    return function


def explain(error: Exception, path: Path) -> UserError:
    """An exception from a user's file as one line, with the line of the file that raised it."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path.resolve())]
    where = f"{path}, line {lines[-1]}" if lines else path
    return UserError(f"Correct {where}: {type(error).__name__}: {' '.join(str(error).split())}")


@functools.cache
def _import(path: Path, source: bytes) -> ModuleType:
    module = ModuleType(f"cocl_user_file_{abs(hash(path))}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up here
    try:
        exec(compile(source, path, "exec"), vars(module))
    except UserError:
        raise
    except Exception as error:
        raise explain(error, path) from error
    return module


def own_code(
    values: Mapping[str, Any], keys: Iterable[str] = KEYS + FUNCTION_KEYS
) -> dict[str, tuple[Path, str]]:
    """The file and the name in it, for each key that has them."""
    return {key: parts for key in keys if (parts := split(str(values.get(key))))}


def _record(file: Path) -> Path:
    return cache.state_folder("methods") / hashlib.sha256(os.fsencode(file)).hexdigest()


def require_trusted(values: Mapping[str, Any]) -> None:
    """Of a run's values, that this user has named each of their files, or trained with it."""
    for key, (file, _) in own_code(values).items():
        with contextlib.suppress(OSError):
            if file in _named or _record(file).exists():
                continue
        flag = "--method_file=FILE, or in Python as method_file" if key in KEYS else "that key"
        raise UserError(
            f"The run's {key} is {values[key]}, which you have not trained with. If you trust "
            f"that file, name it as {flag}."
        )


def remember(values: Mapping[str, Any]) -> None:
    """This user trains with these files, so their runs may name them."""
    for file, _ in own_code(values).values():
        _named.add(file := file.resolve())
        try:
            _record(file).write_bytes(os.fsencode(file))
        except OSError as error:
            log.warning("Later commands will need --method_file=%s (%s).", file, error.strerror)


def permitted(stored: Mapping[str, Any], named: Named) -> dict[str, Any]:
    """A run's config, in which every Python file is one that this user named or trained with.

    A named file takes the place of the stored one of the same name, or of the only one.
    """
    listed = [named] if isinstance(named, str | os.PathLike) else named or []
    given = {Path(file).name: Path(file).resolve() for file in listed}
    _named.update(given.values())
    values = dict(stored) | {key: str(stored[key]) for key in KEYS if key in stored}
    files = {file for file, _ in own_code(values, KEYS).values()}
    if len(files) == len(given) == 1:
        given = {files.pop().name: given.popitem()[1]}
    for key, (file, member) in own_code(values, KEYS).items():
        values[key] = f"{given.get(file.name, file)}:{member}"
        require_trusted({key: values[key]})
    return values
