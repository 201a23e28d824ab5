"""All that a checkpoint needs in order to load.

These files are copied into every compact checkpoint. They stay flat and import only torch,
transformers and each other.
"""
