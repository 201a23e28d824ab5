"""Importing this registers the compact classes with the Auto classes."""

import transformers

from .modeling import modeling_compact
from .modeling.configuration_compact import AUTO_CLASSES, CONFIG_CLASSES

for family, config_class in CONFIG_CLASSES.items():
    transformers.AutoConfig.register(config_class.model_type, config_class, exist_ok=True)
    for suffix, auto in AUTO_CLASSES.items():
        model_class = getattr(modeling_compact, f"Compact{family}{suffix}")
        getattr(transformers, auto).register(config_class, model_class, exist_ok=True)
