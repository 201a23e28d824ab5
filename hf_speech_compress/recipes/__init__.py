"""The recipes as YAML files, their typed schema, and the runner that takes a model through their stages."""
