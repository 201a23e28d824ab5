"""Repairing a student by regression, one kind of map a file."""
