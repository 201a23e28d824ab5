"""Refit a pruned student to its teacher by regression, one kind of layer a file."""
