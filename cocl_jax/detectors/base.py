"""What a detector is: it learns from training outputs, and then scores any others."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.typing import ArrayLike

from cocl_jax.errors import UserError
from cocl_jax.support.compiling import full_precision

_ROWS = 4096


class Training(NamedTuple):
    """A network's outputs for N training images, and its last layer."""

    features: np.ndarray  # (N, D)
    logits: np.ndarray  # (N, K)
    labels: np.ndarray  # (N,)
    weight: np.ndarray  # (K, D); zero unless the detector needs the last layer
    bias: np.ndarray  # (K,); likewise


def learned() -> Any:
    """A field that `fit` fills with an array. A run stores it under the field's name."""
    return struct.field(default=None)


def setting(default: Any, within: tuple[float, float] | None = None) -> Any:
    """A field that is fixed when the score is compiled, perhaps `within` a range."""
    return struct.field(pytree_node=False, default=default, metadata={"within": within})


class Detector(struct.PyTreeNode):
    """Turns a network's features and logits into an OOD score. It is an immutable JAX pytree.

    A subclass defines `_score`, and `_fit` if it has `learned` fields.
    """

    needs_features: ClassVar[bool] = True
    needs_last_layer: ClassVar[bool] = False
    needs_all_training: ClassVar[bool] = True  # or else a sample of each class will do

    # JAX takes dataclasses with the same fields for one type, so `jit` could run another's score.
    _kind: Any = struct.field(pytree_node=False, default=None, repr=False, kw_only=True)

    def __init_subclass__(cls, **options: Any) -> None:
        cls.__annotations__ = {**cls.__annotations__, "_kind": Any}
        cls._kind = struct.field(pytree_node=False, default=cls, repr=False, kw_only=True)
        super().__init_subclass__(**options)

    def __post_init__(self) -> None:
        for field in (x for x in dataclasses.fields(self) if x.metadata.get("within")):
            (low, high), value = field.metadata["within"], vars(self)[field.name]
            if not low <= value <= high:
                name = type(self).__name__
                raise UserError(f"{name} needs a {field.name} from {low} to {high}, not {value}.")

    @full_precision
    def fit(
        self,
        features: ArrayLike | None,
        logits: ArrayLike,
        labels: ArrayLike,
        weight: ArrayLike | None = None,
        bias: ArrayLike | None = None,
    ) -> Self:
        """Learns what the score needs to remember of the training images.

        Args:
            features: (N, D), the input of the network's last layer. Scores of logits take None.
            logits: (N, K).
            labels: (N,) class indices.
            weight: (K, D), of the last layer, as PyTorch keeps it. Only some detectors need it.
            bias: (K,), of the last layer. By default, what the logits have beyond the product.

        Returns:
            A fitted copy of this detector.
        """
        x, z = map(np.asarray, self._checked(features, logits))
        if np.shape(labels) != (len(z),) or not len(z):
            raise UserError(f"Give one label for each of the {len(z)} rows, and at least one row.")
        shape = (z.shape[1], x.shape[1])
        if self.needs_last_layer and np.shape(weight) != shape:  # type: ignore[arg-type]
            raise UserError(f"{type(self).__name__} needs the last layer's weight, as {shape}.")
        w, b = np.zeros(shape, np.float32), np.zeros(shape[0], np.float32)
        if self.needs_last_layer:
            w = np.asarray(weight, np.float32)
            b = (z - x @ w.T).mean(axis=0) if bias is None else np.asarray(bias, np.float32)
        if b.shape != shape[:1]:
            raise UserError(f"The bias has shape {b.shape}. Give one number for each logit.")
        return self._fit(Training(x, z, np.asarray(labels), w, b))

    @full_precision
    def score(self, features: ArrayLike | None, logits: ArrayLike) -> Array:
        """A pure function of each row alone, so it can be compiled and exported.

        Args:
            features: (N, D). Scores of logits take None.
            logits: (N, K).

        Returns:
            (N,) scores. Larger means more out-of-distribution.
        """
        if not self.is_fitted:
            raise UserError(f"{type(self).__name__} is not fitted. Use the copy that fit returns.")
        return self._score(*self._checked(features, logits))

    @property
    def arrays(self) -> dict[str, Any]:
        """The `learned` fields by name."""
        fields = (x for x in dataclasses.fields(self) if x.metadata.get("pytree_node", True))
        return {field.name: getattr(self, field.name) for field in fields}

    @property
    def is_fitted(self) -> bool:
        return all(array is not None for array in self.arrays.values())

    def _checked(self, features: ArrayLike | None, logits: ArrayLike) -> tuple[Array, Array]:
        if features is None and self.needs_features:
            raise UserError(f"{type(self).__name__} needs features, and not logits alone.")
        z = jnp.asarray(logits, jnp.float32)
        x = z[..., :0] if features is None else jnp.asarray(features, jnp.float32)
        if x.ndim != 2 or z.ndim != 2 or x.shape[0] != z.shape[0]:
            raise UserError(f"Give (N, D) features and (N, K) logits, not {x.shape} and {z.shape}.")
        return x, z

    def _fit(self, train: Training) -> Self:
        return self

    def _score(self, features: Array, logits: Array) -> Array:
        raise NotImplementedError


def centred(
    features: np.ndarray, centres: np.ndarray, index: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Blocks of rows, less one (D,) centre or, given `index`, less each row's own."""
    for start in range(0, len(features), _ROWS):
        rows = slice(start, start + _ROWS)
        centre = centres if index is None else centres[index[rows]]
        yield np.subtract(features[rows], centre, dtype=np.float64)


def covariance(
    features: np.ndarray, centres: np.ndarray, index: np.ndarray | None = None
) -> np.ndarray:
    """The mean outer product of the `centred` rows."""
    total = np.zeros((features.shape[1], features.shape[1]))
    for block in centred(features, centres, index):
        total += block.T @ block
    return total / len(features)
