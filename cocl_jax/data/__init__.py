"""From sources of pictures to the batches that the step sees."""
