"""A student's loss, size, speed and similarity to its teacher, the probes, and the page that compares models."""
