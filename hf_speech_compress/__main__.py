"""`python -m hf_speech_compress`, which is also how `accelerate launch -m` starts the command."""

from .cli.main import main

main()
