"""A student's shape, one axis a file."""
