"""The loss that is estimated without text, against the true one. Logits are kept, so a second run takes seconds."""

import argparse
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jiwer
import numpy as np
import torch

from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.batches import normalize
from hf_speech_compress.data.held_out import Clip
from hf_speech_compress.evaluation.criterion import Comparison, Criterion
from hf_speech_compress.evaluation.estimate import disturbed
from hf_speech_compress.evaluation.transcripts import Transcripts

from .common import print_table
from .speech import TEACHER, processor, recogniser, utterances

BLANK, WORD_DELIMITER = 0, 4
# Students that are harmed on purpose: a token, and what is added to its logit in the teacher's outputs.
BIASES = {
    "Drops letters and words": (BLANK, 3.0),
    "Adds letters and words": (BLANK, -4.0),
    "Joins words": (WORD_DELIMITER, -5.0),
    "Splits words": (WORD_DELIMITER, 4.0),
}
DELAY, DELAYED_SECONDS = 160, 150


def logits_of(model: str, audio: Sequence[torch.Tensor], file: Path) -> list[np.ndarray]:
    """Each clip's (frames, tokens), from `file` if that exists."""
    if not file.exists():
        run = recogniser(model)
        np.savez(file, *(run(clip)[0].numpy() for clip in audio))
    return list(np.load(file).values())


def compare(manifest: Path, students: Sequence[str], folder: Path, scale: float) -> dict[str, str]:
    """For each student, a cell with the estimate and the true loss."""
    speech = utterances(manifest)
    audio = [each.audio for each in speech]
    rows = map(json.loads, manifest.read_text().splitlines())
    owners = np.unique([str(row.get("speaker") or row["audio"]) for row in rows], return_inverse=True)[1]
    clips = [Clip.of(clip, {}, owner) for clip, owner in zip(audio, owners)]
    first = np.searchsorted(np.cumsum([clip.seconds for clip in clips]), DELAYED_SECONDS) + 1
    late = [normalize(disturbed(clip, DELAY, False, 0)) for clip in audio[:first]]
    teachers = logits_of(TEACHER, audio, folder / f"teacher-{manifest.stem}.npz")
    delayed = logits_of(TEACHER, late, folder / f"delayed-{manifest.stem}.npz")
    outputs = {name: logits_of(name, audio, folder / f"{Path(name).name}-{manifest.stem}.npz") for name in students}
    for name, (token, bias) in BIASES.items():
        outputs[name] = [logits + bias * (np.arange(logits.shape[1]) == token) for logits in teachers]
    measure = Transcripts(load_model(TEACHER).processor_files, BLANK)

    def decide(all_logits: list[np.ndarray]) -> list:
        return [measure.decide(torch.from_numpy(scale * logits)) for logits in all_logits]

    def wer(all_logits: list[np.ndarray]) -> float:
        texts = [processor().tokenizer.decode(logits.argmax(-1)) for logits in all_logits]
        return 100 * jiwer.wer([each.text for each in speech[: len(texts)]], texts)

    cells = {}
    for name, ours in outputs.items():
        theirs = teachers[: len(ours)]
        criterion = Criterion(measure, clips[: len(ours)], decide(theirs), lambda: decide(delayed), False)
        quality = Comparison(criterion, decide(ours)).quality()
        cells[name] = f"{quality['loss']:.1f} ({wer(ours) - wer(theirs):.1f}) {quality['verdict']}"
    cells["The teacher's own WER"] = f"{criterion.teacher_errors:.0f} ({wer(teachers):.0f})"
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("students", nargs="*", help="checkpoints, or folders of exports")
    parser.add_argument("--speech", type=Path, nargs="+", required=True, help="JSON lines with audio and text")
    parser.add_argument("--work_dir", type=Path, help="keep the logits here")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply all logits by this")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        columns = [compare(each, args.students, args.work_dir or Path(scratch), args.scale) for each in args.speech]
    rows: list[list[object]] = [[name, *(column[name] for column in columns)] for name in columns[0]]
    print_table(["Estimated (true) loss", *(each.stem for each in args.speech)], rows)


if __name__ == "__main__":
    main()
