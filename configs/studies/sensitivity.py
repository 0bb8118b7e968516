"""COCL with one setting changed at a time. `sensitivity:margin` changes only that one.

cocl sweep sensitivity --config=cifar10lt --seeds=6
"""

from ml_collections import ConfigDict

_VALUES: dict[str, tuple[float, ...]] = {
    "temperature": (0.02, 0.05, 0.1, 0.2),
    "margin": (0.5, 2),
    "tau": (0.5, 2),
    "tail_share": (0.5, 0.3, 0),
    "head_share": (0.5, 0.3, 0),
}


def get_rows(config: ConfigDict, only: str = "") -> dict[str, dict[str, object]]:
    return {"COCL": {}} | {
        f"{key} {value}": {f"method.{key}": value}
        for key in ([only] if only else _VALUES)
        for value in _VALUES[key]
    }
