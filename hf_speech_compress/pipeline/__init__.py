"""`compress`: from a config, through a recipe's stages, to a checkpoint and its proof. Start at `compress.py`."""
