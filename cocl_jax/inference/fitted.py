"""What is fitted after training, and how `calibration.npz` holds it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cocl_jax.conformal.p_values import Reference
from cocl_jax.conformal.thresholds import Thresholds
from cocl_jax.detectors import Detector
from cocl_jax.inference.rebalancing import Rebalancing
from cocl_jax.models.discriminant import Discriminant

FILE = "calibration.npz"
_THRESHOLDS = ("thresholds", "gap_weight", "calibration_counts", "held_out")


def _stored_as(field: str) -> str:
    """A user's detector may give a field any name."""
    is_taken = field in (*_THRESHOLDS, *Rebalancing._fields, "fitted_for", "file", "allow_pickle")
    return f"detector.{field}" if is_taken else field


class Fitted(NamedTuple):
    """A pytree. Each part is None until it is fitted."""

    head: Discriminant | None = None  # in place of the network's last layer
    method: dict[str, Any] | None = None  # what `Method.fit` returned
    detector: Detector | None = None
    thresholds: Thresholds | None = None
    rebalancing: Rebalancing | None = None
    reference: Reference | None = None  # with it, the p-value decides, and `thresholds` follow

    def to_arrays(self) -> dict[str, Any]:
        assert self.detector is not None and self.thresholds
        arrays = {f"method.{name}": x for name, x in (self.method or {}).items()}
        for prefix, part in (("head", self.head), ("reference", self.reference)):
            arrays |= {f"{prefix}.{name}": x for name, x in part._asdict().items()} if part else {}
        arrays |= {_stored_as(name): x for name, x in self.detector.arrays.items()}
        arrays |= dict(zip(_THRESHOLDS, self.thresholds, strict=True))
        return arrays | (self.rebalancing._asdict() if self.rebalancing else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], detector: Detector) -> "Fitted":
        """`detector` is the kind that was stored."""

        def part(prefix: str, kind: Any) -> Any:
            found = [arrays[key] for name in kind._fields if (key := f"{prefix}.{name}") in arrays]
            return kind(*found) if found else None

        return cls(
            part("head", Discriminant),
            {k.removeprefix("method."): x for k, x in arrays.items() if k.startswith("method.")},
            detector.replace(
                **{name: arrays.get(_stored_as(name), x) for name, x in detector.arrays.items()}
            ),
            Thresholds(*(arrays[name] for name in _THRESHOLDS)),
            Rebalancing(arrays["scale"], arrays["offsets"]) if "offsets" in arrays else None,
            part("reference", Reference),
        )
