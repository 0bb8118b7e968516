"""From an `ImageSet` to the batches of a training step: order, augmentation and streams."""
