"""Similarity to the teacher on clean speech, in white noise at 10 dB, and through an 8 kHz telephone band."""

import argparse

import soxr
import torch

from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.batches import utterances
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.evaluation.fidelity import compare_with_teacher

from .common import noise, print_table


def _at_10_db(audio: torch.Tensor, added: torch.Tensor) -> torch.Tensor:
    return audio + added * audio.norm() / added.norm() / 10**0.5


def noisy(audio: torch.Tensor) -> torch.Tensor:
    return _at_10_db(audio, noise(1, audio.shape[1] / 16_000))


def in_babble(audio: torch.Tensor, speech: torch.Tensor, voices: int = 6) -> torch.Tensor:
    """`audio` (1, samples) over several stretches of a longer `speech` (1, more)."""
    length = audio.shape[1]
    starts = torch.randint(speech.shape[1] - length + 1, (voices,), generator=torch.Generator().manual_seed(length))
    return _at_10_db(audio, sum(speech[:, start : start + length] for start in starts))


def narrow_band(audio: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(soxr.resample(soxr.resample(audio[0].numpy(), 16_000, 8000), 8000, 16_000))[None]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("students", nargs="+")
    parser.add_argument("--teacher", required=True)
    parser.add_argument("--eval_data", required=True)
    args = parser.parse_args()
    teacher, speech, rows = load_model(args.teacher), utterances(Corpus(args.eval_data), 180), []
    for student in map(load_model, args.students):
        results = [
            compare_with_teacher(student, teacher, map(change, speech)) for change in (torch.clone, noisy, narrow_band)
        ]
        rows.append([student.name, *(f"{result['layers'][-1]['cosine']:.3f}" for result in results)])
    print_table(["Cosine of the last layer", "Clean", "Noisy", "8 kHz"], rows)


if __name__ == "__main__":
    main()
