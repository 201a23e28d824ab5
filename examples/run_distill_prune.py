"""DPHuBERT: joint distillation and pruning. It takes every flag of `hf-speech-compress compress`.

accelerate launch examples/run_distill_prune.py --teacher facebook/hubert-base-ls960 \
    --data LibriSpeech/ --sparsity 0.75 --output_dir out
"""

import sys

from hf_speech_compress.cli.main import main

if __name__ == "__main__":
    sys.argv.insert(1, "compress")
    main(default_recipe="dphubert")
