"""Training objectives, one a file. A new file with a named `Objective` subclass is found by itself."""
