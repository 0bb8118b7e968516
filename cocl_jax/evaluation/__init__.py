"""Scores test sets, and reports on one run."""
