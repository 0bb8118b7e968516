"""Flags in, library calls out. Only this package prints or exits."""
