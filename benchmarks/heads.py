"""Does --max_loss hold for each kind of model, on other speakers too, and does a looser budget buy speed?

The stand-in is taken bare, with a classifier of the voice's pitch (in thirds, labelled by autocorrelation), and with an
x-vector head. Half of the speakers of --eval_data choose the size, and the others check it.
"""

import argparse
import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
import torch
import transformers
from torch import Tensor
from torch.nn import functional as F

from hf_speech_compress import compress, demo
from hf_speech_compress.checkpoints.speech_model import SpeechModel, load_model
from hf_speech_compress.data.batches import cut_windows, normalize, utterances
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.data.held_out import HeldOut
from hf_speech_compress.data.speakers import Speakers, spread
from hf_speech_compress.evaluation.quality import Judge
from hf_speech_compress.evaluation.subjects import InPyTorch
from hf_speech_compress.modeling.compact_backbone import EncoderStates
from hf_speech_compress.modeling.configuration_compact import SAMPLING_RATE
from hf_speech_compress.numerics.moments import with_ridge

from .common import print_hardware, print_table

BUDGETS = {"Model": [15, 25], "ForSequenceClassification": [8, 20], "ForXVector": [2, 6]}
HEAD = {"use_weighted_layer_sum": True, "tdnn_dim": [96, 96, 96, 96, 192], "xvector_output_dim": 64}
HEAD_PIECES = {"ForSequenceClassification": 400, "ForXVector": 700}
PIECE_SECONDS, HEAD_STEPS, PIECES_A_STEP = 3, 500, 16
PIECE = PIECE_SECONDS * SAMPLING_RATE
PITCH_WINDOW, PERIODS = 640, (40, 230)  # in samples: 400 Hz to 70 Hz


def pieces(corpus: Corpus) -> np.ndarray:
    windows = cut_windows(corpus.lengths, 2 * PIECE_SECONDS)
    windows = windows[windows[:, 2] >= PIECE]
    windows[:, 2] = PIECE
    return windows


def period(audio: Tensor) -> float:
    """The median over the most periodic quarter of the frames of audio (1, samples)."""
    frames = audio[0].unfold(0, PITCH_WINDOW, PITCH_WINDOW // 2)
    products = torch.fft.irfft(torch.fft.rfft(frames - frames.mean(1, keepdim=True), 2 * PITCH_WINDOW).abs().square())
    peaks, lags = (products[:, slice(*PERIODS)] / (products[:, :1] + 1e-9)).max(1)
    return PERIODS[0] + float(lags[peaks >= peaks.quantile(0.75)].median())


@torch.no_grad()
def encoded(model: SpeechModel, audio: Tensor) -> EncoderStates:
    return model.encoder.encode(normalize(audio) if model.normalize else audio)


def fit_classifier(model: SpeechModel, clips: list[Tensor], labels: Tensor) -> None:
    states = torch.cat([torch.stack(encoded(model, audio).hidden_states) for audio in clips], 1)
    optimizer = torch.optim.AdamW(model.head.requires_grad_().parameters(), 1e-3)
    for rows in torch.randint(len(labels), (HEAD_STEPS, PIECES_A_STEP)):
        hidden = tuple(states[:, rows])
        logits = model.head(EncoderStates(hidden[0], hidden[0], hidden, hidden[-1], ()))
        F.cross_entropy(logits, labels[rows]).backward()
        optimizer.step()
        optimizer.zero_grad()


@torch.no_grad()
def fit_embedding(model: SpeechModel, clips: list[Tensor], speakers: Tensor) -> None:
    """A linear discriminant on the pooled statistics of a random TDNN: gradient descent would need far more speech."""
    head, pooled = model.head.model, []
    head.layer_weights.copy_(-torch.arange(len(head.layer_weights)) / 2)  # the lower layers know the speaker
    with head.feature_extractor.register_forward_pre_hook(lambda _, inputs: pooled.append(inputs[0])):
        for audio in clips:
            model.head(encoded(model, audio))
    rows = torch.cat(pooled).double()
    scales = 1 / (rows.std(0) + 1e-2 * rows.std(0).mean())
    white = (rows - rows.mean(0)) * scales
    within = torch.cat([white[speakers == own] - white[speakers == own].mean(0) for own in speakers.unique()])
    axes = scipy.linalg.eigh(white.t().cov(), with_ridge(within.t().cov(), 0.3))[1]
    weight = torch.from_numpy(axes)[:, -head.feature_extractor.out_features :].t() * scales
    head.feature_extractor.load_state_dict({"weight": weight, "bias": -weight @ rows.mean(0)})


def with_trained_head(task: str, corpus: Corpus) -> SpeechModel:
    """Transformers has no x-vector HuBERT, and wav2vec 2.0 has the same layers."""
    bare, speakers = load_model(demo.TEACHER), Speakers.of(corpus)
    if task == "Model":
        return bare
    windows = spread(pieces(corpus), speakers, HEAD_PIECES[task] * PIECE, 0)
    clips = [torch.from_numpy(corpus.read(*window))[None] for window in windows.tolist()]
    periods = np.array(list(map(period, clips)))
    classes = np.digitize(periods, np.quantile(periods, [1 / 3, 2 / 3]))
    labels = torch.from_numpy(speakers.ids[windows[:, 0]] if task == "ForXVector" else classes).long()
    torch.manual_seed(0)
    stock = bare.whole()
    fields = {name: value for name, value in stock.config.to_dict().items() if name not in ("model_type", "id2label")}
    config = transformers.Wav2Vec2Config(**fields | HEAD | {"num_labels": int(labels.max()) + 1, "label2id": None})
    whole = getattr(transformers, f"Wav2Vec2{task}")(config)
    whole.wav2vec2.load_state_dict(stock.state_dict())
    model = replace(load_model(whole), normalize=bare.normalize)
    (fit_embedding if task == "ForXVector" else fit_classifier)(model, clips, labels)
    return model


def split_by_speaker(corpus: Corpus, folder: Path) -> list[Path]:
    """Two manifests of short pieces, since a classifier is right or wrong only once for each."""
    ids, files = Speakers.of(corpus).ids, [folder / "choose.jsonl", folder / "check.jsonl"]
    lines = [[], []]
    for entry, start, _ in pieces(corpus).tolist():
        row = {"audio": corpus.entry(entry).path, "offset": start / SAMPLING_RATE, "duration": PIECE_SECONDS}
        lines[ids[entry] % 2].append(json.dumps({**row, "speaker": str(ids[entry])}) + "\n")
    folder.mkdir(parents=True, exist_ok=True)
    for file, own in zip(files, lines):
        file.write_text("".join(own))
    return files


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="+", choices=BUDGETS)
    parser.add_argument("--data", required=True, help="of many speakers")
    parser.add_argument("--eval_data", required=True, help="files of speakers that no model has heard")
    parser.add_argument("--work_dir", type=Path, default=Path("runs"))
    args = parser.parse_args()
    print_hardware()
    corpus, (choosing, checking), rows = Corpus(args.data), split_by_speaker(Corpus(args.eval_data), args.work_dir), []
    other = Corpus(checking)
    clips = HeldOut.of(other, pieces(other), Speakers.of(other), True)
    for task in args.tasks:
        teacher, folder = with_trained_head(task, corpus), args.work_dir / task
        teacher.save(folder / "teacher")
        options = {"eval_data": choosing, "max_loss": BUDGETS[task], "max_steps": 0}
        judge = Judge(InPyTorch(teacher), clips, partial(utterances, corpus, 80))
        for allowed, result in zip(
            BUDGETS[task], compress(folder / "teacher", args.data, output_dir=folder / "out", **options)
        ):
            report, checked = result.report, judge.quality(judge.decisions(InPyTorch(load_model(result.output_dir))))
            quality, size = report["quality"], f"{report['student']['macs'] / 1e6:.0f}"
            rows.append([task, quality["measure"], quality["teacher"], allowed, size, f"{report['speedup']:.1f}x"])
            rows[-1] += [quality["loss"], checked["loss"]]
            print(*rows[-1], sep=" | ", flush=True)
    print_table(["Model", "Measure", "Teacher", "Budget", "MMAC", "Speed", "Loss", "On the other speakers"], rows)


if __name__ == "__main__":
    main()
