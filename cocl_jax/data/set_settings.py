"""The config's keys that say which images have which role."""

import dataclasses
import functools
import math

from cocl_jax.data.decoding import Decoder
from cocl_jax.data.sources import corrections
from cocl_jax.data.sources.corrections import Correction
from cocl_jax.data.sources.names import Sources
from cocl_jax.support import buckets
from cocl_jax.support.keys import Use, key

_ROLES = "train", "test", "calibration", "outliers", "unlabeled", "validation", "validation_ood"


@dataclasses.dataclass(frozen=True)
class SetSettings:
    sources: Sources
    decoder: Decoder
    must_hold_out: bool = False  # or else the training images can be scored out of fold
    uses_outliers: bool = True
    seed: int = key(0, name=".seed")
    train: str = key("", Use.PATH)
    test: str = key("", Use.PATH)
    calibration: str = key("", Use.PATH)
    outliers: str = key("", Use.PATH)
    unlabeled: str = key("", Use.PATH)
    ood: str = key("", Use.PATH)
    validation: str = key("", Use.PATH | Use.MACHINE | Use.TRAINING)
    validation_ood: str = key("", Use.PATH | Use.MACHINE | Use.TRAINING)
    corrections: str = key("", Use.PATH)
    groups: str = key("")
    find_groups: bool = key(True)
    test_share: float = key(0.15, within=(0, 0.5))
    calibration_share: float = key(0.0, within=(0, 0.5))
    imbalance: float | None = key(None, within=(1, math.inf))
    max_outliers: int = key(0)
    paper_ood: str = key("", Use.FREE, name="eval.paper_ood")
    paper_test: str = key("", Use.PATH | Use.MACHINE, name="eval.paper_test")

    @functools.cached_property
    def corrected(self) -> dict[str, Correction]:
        return corrections.read(self.corrections, self.sources)

    @property
    def has_outliers(self) -> bool:
        return bool(self.outliers) or any(x.action == "outlier" for x in self.corrected.values())

    @property
    def by_role(self) -> dict[str, str]:
        """The sources that are named, apart from the OOD sets."""
        return {role: vars(self)[role] for role in _ROLES if vars(self)[role]}

    def is_the_papers(self, source: str) -> bool:
        """Whether it is one of the benchmark's own test sets."""
        papers = [self.paper_test, *self.sources.named(self.paper_ood).values()]
        return bool(source) and self.sources.absolute(source) in map(self.sources.absolute, papers)

    def absolute(self) -> dict[str, str]:
        """Values for the keys of `config.data` that mean the same from any working directory."""
        sources = self.sources
        pinned = {role: sources.absolute(source) for role, source in self.by_role.items()}
        ood = (f"{name}={sources.absolute(x)}" for name, x in sources.named(self.ood).items())
        pinned["corrections"] = sources.absolute(self.corrections)
        pinned["class_names"] = sources.absolute(sources.reading.class_names)
        return pinned | {"ood": ",".join(ood), "dir": buckets.absolute(sources.data_dir)}
