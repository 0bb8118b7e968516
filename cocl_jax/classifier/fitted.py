"""What is fitted on a network's outputs, and how it is stored as plain arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cocl_jax.detectors import Detector
from cocl_jax.openset.calibration import Calibration
from cocl_jax.openset.discriminant import Discriminant
from cocl_jax.openset.drift import Usual
from cocl_jax.openset.p_values import Reference
from cocl_jax.openset.rebalancing import Rebalancing

FILE = "calibration.npz"


class Fitted(NamedTuple):
    """A pytree. Each part is None until it is fitted."""

    head: Discriminant | None = None  # in place of the network's last layer
    method: dict[str, Any] | None = None  # what `Method.fit` returned
    detector: Detector | None = None
    calibration: Calibration | None = None

    def to_arrays(self) -> dict[str, Any]:
        calibration = self.calibration
        assert calibration
        parts = {
            "head": self.head._asdict() if self.head else {},
            "method": self.method or {},
            "detector": self.detector.arrays if self.detector else {},
            "reference": calibration.reference._asdict(),
            "rebalancing": calibration.rebalancing._asdict(),
            "candidates": {} if calibration.floors is None else {"floors": calibration.floors},
            "usual": calibration.usual._asdict() if calibration.usual else {},
        }
        arrays = {f"{part}.{name}": x for part, own in parts.items() for name, x in own.items()}
        if calibration.test_set:
            arrays["test.set"] = np.frombuffer(calibration.test_set.encode(), np.uint8)
            arrays["test.cross_fitted"] = calibration.cross_fitted
        return arrays | {x: vars(calibration)[x] for x in ("counts", "held_out", "is_fixed")}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], detector: Detector) -> "Fitted":
        """`detector` is the kind that was stored."""

        def part(prefix: str) -> dict[str, Any]:
            return {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}

        calibration = Calibration(
            Reference(**part("reference.")),
            Rebalancing(**part("rebalancing.")),
            arrays["counts"],
            bool(arrays["held_out"]),
            bool(arrays["is_fixed"]),
            arrays.get("candidates.floors"),
            Usual(**part("usual.")) if part("usual.") else None,
            bytes(arrays.get("test.set", b"")).decode(),
            arrays.get("test.cross_fitted"),
        )
        head = Discriminant(**part("head.")) if part("head.") else None
        return cls(head, part("method."), detector.replace(**part("detector.")), calibration)
