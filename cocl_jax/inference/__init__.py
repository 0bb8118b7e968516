"""From pixels to a class, a score and a verdict."""
