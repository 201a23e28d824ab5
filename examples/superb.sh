#!/usr/bin/env bash
# The SUPERB tasks on a checkpoint: superb.sh CHECKPOINT. Not yet run.
# Prepare each task's data as s3prl's documentation says, and run this with s3prl_upstream.py beside run_downstream.py.
# Then test each task with `python s3prl_upstream.py -m evaluate -e` and its best checkpoint.
# ASV, SD and QbE also need s3prl's scoring scripts.
set -euo pipefail
checkpoint=$1

train() { name=$1; shift; python s3prl_upstream.py -m train -n "$name" -u hf_speech_compress -k "$checkpoint" "$@"; }

train pr  -d ctc -c downstream/ctc/libriphone.yaml
train asr -d asr
train ks  -d speech_commands
train ic  -d fluent_commands
train sf  -d ctc -c downstream/ctc/snips.yaml
train sid -d voxceleb1
train asv -d sv_voxceleb1
train sd  -d diarization
for fold in 1 2 3 4 5; do
    train "er-$fold" -d emotion -o "config.downstream_expert.datarc.test_fold='fold$fold'"
done
for layer in $(seq 0 12); do  # query by example trains nothing
    python s3prl_upstream.py -m evaluate -t dev -n "qbe-$layer" -u hf_speech_compress -k "$checkpoint" \
        -d quesst14_dtw -l "$layer"
done
