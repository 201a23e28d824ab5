"""`compress`: from a config, through a recipe's stages, to a checkpoint and its report. Start at `compress.py`."""
