"""Gets everything that a config needs ready, so that training needs no network."""

from cocl_jax.data.datasets import SetSettings
from cocl_jax.data.image_set import MissingData
from cocl_jax.encoders import pretrained
from cocl_jax.encoders.backbones.base import ModelSettings
from cocl_jax.reports.tables import Table


def prepare(data: SetSettings, model: ModelSettings) -> tuple[Table, list[str]]:
    """What is ready, and how to get each of the rest."""
    sources, wanted, rows, missing = data.sources, data.by_role, [], []
    wanted |= {f"OOD {name}": source for name, source in sources.named(data.ood).items()}
    failed = set()
    for role, source in wanted.items():
        if source in failed:
            continue
        try:
            images = sources.open(source, "train" if role in ("train", "outliers") else "test")
            rows.append([role, sources.chosen(source), str(len(images))])
        except MissingData as error:
            failed.add(source)
            missing.append(f"{role}: {error}")
    if model.pretrained:
        pretrained.load_backbone(model, sources.may_download)
        rows.append(["weights", model.pretrained, ""])
    return Table("Ready", ["Set", "Source", "Images"], rows), missing
