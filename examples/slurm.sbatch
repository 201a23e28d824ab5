#!/bin/bash
# Submit from the repository's root: sbatch examples/slurm.sbatch /data/LibriSpeech /shared/out
# Not yet run on a cluster. A job that is stopped resumes when it is requeued or submitted again.
#SBATCH --job-name=speech-compress
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=32
#SBATCH --time=08:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
set -euo pipefail

export DATA=$1 OUT=$2
MAIN_HOST=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
export MAIN_HOST

# Single quotes: each node fills in its own rank.
srun bash -c 'exec accelerate launch --config_file examples/accelerate/multi_node.yaml \
    --num_machines "$SLURM_NNODES" --num_processes "$((SLURM_NNODES * 4))" \
    --machine_rank "$SLURM_NODEID" --main_process_ip "$MAIN_HOST" \
    -m hf_speech_compress compress --recipe dphubert --teacher facebook/hubert-base-ls960 --data "$DATA" --output_dir "$OUT"'
