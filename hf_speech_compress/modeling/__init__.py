"""All that a checkpoint needs in order to run and be fine-tuned.

These files are copied into every compact checkpoint. They stay flat and import only torch,
transformers and each other.
"""

import transformers  # noqa: F401 - first, because it triggers the registration that imports the files here
