"""The features that a classifier was fitted on. It keeps them to explain itself, and to grow."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cocl_jax.classifier.extractor import EncodedSet

FILE = "examples.safetensors"
_MOST_UNLABELED = 10_000


def text_as_array(content: Any) -> np.ndarray:
    """Safetensors has no strings."""
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


class Rows(NamedTuple):
    names: np.ndarray  # of objects
    features: np.ndarray
    labels: np.ndarray
    groups: np.ndarray
    photos: np.ndarray  # the same for copies and bursts

    @classmethod
    def of(cls, part: EncodedSet) -> "Rows":
        images, alone = part.images, np.arange(len(part.images))
        names = np.array([ref.name for ref in images.refs], object)
        numbers = (alone if x is None else x for x in (images.groups, images.photos))
        return cls(names, part.outputs.features, images.labels, *numbers)

    def take(self, rows: Any) -> "Rows":
        return Rows(*(column[rows] for column in self))


class Examples(NamedTuple):
    train: Rows
    held_out: Rows
    outliers: Rows
    unlabeled: Rows
    is_untrained: bool  # the network has never seen the training images
    finds_groups: bool  # the groups are look-alikes, and not the user's

    @property
    def by_role(self) -> dict[str, Rows]:
        return {role: x for role, x in self._asdict().items() if isinstance(x, Rows)}

    def thinned(self) -> "Examples":
        """With no more unlabelled rows than are worth storing."""
        rows = np.random.default_rng(0).permutation(len(self.unlabeled.names))[:_MOST_UNLABELED]
        return self._replace(unlabeled=self.unlabeled.take(np.sort(rows)))

    def renamed(self, names: Mapping[str, np.ndarray]) -> "Examples":
        parts: Any = {role: x._replace(names=names[role]) for role, x in self.by_role.items()}
        return self._replace(**parts)

    def to_arrays(self) -> dict[str, Any]:
        return self._asdict() | {
            role: rows._asdict() | {"names": text_as_array(rows.names.tolist())}
            for role, rows in self.by_role.items()
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Examples":
        def field(x: Any) -> Any:
            if not isinstance(x, dict):
                return bool(x)
            return Rows(**x | {"names": np.array(json.loads(x["names"].tobytes()), object)})

        return cls(*(field(arrays[name]) for name in cls._fields))
