"""The recipes as YAML files, and their typed schema."""
