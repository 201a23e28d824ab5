"""Put a CTC head on an encoder, train it, compress it to a tenth of the MACs, and score."""

import argparse
import runpy
from pathlib import Path

import numpy as np

from hf_speech_compress import Budget, compress
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.evaluation.task_scores import score_task
from hf_speech_compress.pruning.reshape.shape import AXES

from .common import print_hardware, print_table

EXAMPLE = Path(__file__).parents[1] / "examples" / "fine_tune_ctc.py"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--teacher", required=True, help="an encoder")
    parser.add_argument("--data", required=True, help="JSON Lines with audio and text")
    parser.add_argument("--eval_data", required=True, help="the same, with other speakers")
    parser.add_argument("--work_dir", type=Path, default=Path("runs"))
    args = parser.parse_args()
    print_hardware()
    tuned = args.work_dir / "ctc"
    if not (tuned / "config.json").exists():
        flags = ["--max_steps", "400", "--batch_size", "1", "--learning_rate", "2e-4", "--head_learning_rate", "2e-2"]
        runpy.run_path(str(EXAMPLE))["main"]([args.teacher, args.data, str(tuned), *flags])
    folders = {"Fine-tuned teacher": tuned}
    macs = round(Budget.from_macs(load_model(tuned).encoder.config, 1).reference / 10)
    for name, keep in (("fast", ()), ("fast --keep (all)", AXES)):
        options = {"macs": macs, "keep": keep, "max_steps": 400}
        folders[name] = compress(tuned, args.data, output_dir=args.work_dir / f"ctc-{len(keep)}", **options).output_dir
    models, corpus = list(map(load_model, folders.values())), Corpus(args.eval_data)
    scores = score_task(models, corpus, np.flatnonzero(corpus.lengths).tolist(), 3600)
    rows = [
        [name, f"{model.encoder.num_parameters():,}", *(f"{metric['scores'][n]:.1f}" for metric in scores.values())]
        for n, (name, model) in enumerate(zip(folders, models))
    ]
    print_table(["Model", "Parameters", *scores], rows)


if __name__ == "__main__":
    main()
