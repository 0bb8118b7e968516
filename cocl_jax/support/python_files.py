"""Imports the Python files that users name: configs, studies, methods, backbones, detectors."""

import functools
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from cocl_jax.errors import UserError, require_choice


def import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise UserError(f"There is no file {path}. Check the path.")
    return _import(path.resolve(), path.read_bytes())


def split(name: str) -> tuple[Path, str] | None:
    """The two parts of `FILE.py:CLASS`, or None for any other name."""
    file, _, member = name.rpartition(":")
    return (Path(file), member) if file.endswith(".py") else None


def member_of(key: str, name: str, shipped: Mapping[str, Any]) -> Any:
    """What `name` stands for: a shipped entry, or what a user's `FILE.py:CLASS` holds."""
    if name.endswith(".py"):
        raise UserError(f"{key} needs the class as well as the file, as in {name}:CLASS.")
    if not (parts := split(name)):
        require_choice(key, name, shipped)
        return shipped[name]
    return vars(import_file(parts[0])).get(parts[1])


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
