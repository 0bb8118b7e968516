"""The networks, and weights from elsewhere."""
