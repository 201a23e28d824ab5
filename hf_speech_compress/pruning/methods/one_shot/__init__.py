"""Pruning and reshaping from statistics, without training."""
