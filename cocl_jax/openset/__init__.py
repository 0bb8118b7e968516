"""Heads, folds and calibration. They work on arrays, and know no pixels, configs or files."""
