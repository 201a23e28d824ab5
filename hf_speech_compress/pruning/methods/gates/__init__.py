"""Learnable gates, and the models that carry them."""
