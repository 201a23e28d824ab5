#!/bin/bash
# DPHuBERT's Table 1 setting, and the same with `fast`. NOT YET RUN: it needs GPUs and the Hub.
#
#     examples/dphubert_table1.sh /data/LibriSpeech [GPUS]
#
# The paper: 960 hours, 75% sparsity, 640 s of audio a step, 50,000 + 25,000 steps, 24 GPU hours on four A100s.
# Its scores are SUPERB's; docs/evaluation.md has the commands for those.
set -euo pipefail

librispeech=${1:?the LibriSpeech folder}
gpus=${2:-4}
launch=(accelerate launch --num_processes "$gpus")
if [ "$gpus" -gt 1 ]; then launch+=(--multi_gpu); fi

for teacher in facebook/hubert-base-ls960 microsoft/wavlm-base-plus; do
    name=runs/${teacher#*/}
    for recipe in dphubert fast; do
        "${launch[@]}" -m hf_speech_compress compress --recipe "$recipe" --teacher "$teacher" --sparsity 0.75 \
            --data "$librispeech"/train-{clean-100,clean-360,other-500} --eval_data "$librispeech/dev-clean" \
            --output_dir "$name-$recipe"
    done
    hf-speech-compress evaluate "$teacher" "$name-dphubert" "$name-fast" --teacher "$teacher" --max_hours 10 \
        --data "$librispeech/train-clean-100" --eval_data "$librispeech/test-clean" --report "$name.html"
done
