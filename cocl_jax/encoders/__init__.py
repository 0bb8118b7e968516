"""The networks that turn pixels into features, with their weights and preprocessing."""
