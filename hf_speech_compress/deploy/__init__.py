"""Exports: one runtime a file, quantisation, and the check that an export must pass."""
