"""Small heads on a learned weighted sum of a frozen encoder's layers, in the manner of SUPERB."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..data.held_out import Clip
from .features import FeatureStore
from .labels import SILENCES, plain_text, read_phones
from .metrics import Accuracy, ErrorRates
from .trials import equal_error_rate

Clips = Sequence[Clip]
Scores = dict[str, float]
IGNORED = -100
MIN_UPDATES = 300
MAX_VERIFICATION_CLIPS = 1000


class Probe(nn.Module):
    def __init__(self, layers: int, head: nn.Module) -> None:
        super().__init__()
        self.layer_logits = nn.Parameter(torch.zeros(layers))
        self.head = head

    def forward(self, states: Tensor) -> Tensor:
        """(rows, layers, width) -> (rows, outputs)."""
        outputs: Tensor = self.head((self.layer_logits.softmax(0)[:, None] * states).sum(1))
        return outputs


class _Context(nn.Module):
    """Spelling needs neighbouring frames: (frames, width) -> (frames, outputs)."""

    def __init__(self, width: int, outputs: int, hidden: int = 128, reach: int = 4) -> None:
        super().__init__()
        self.narrow = nn.Linear(width, hidden)
        self.output = nn.Linear(hidden, outputs)
        self.conv = nn.Conv1d(hidden, hidden, 2 * reach + 1, padding=reach)

    def forward(self, frames: Tensor) -> Tensor:
        hidden = self.narrow(frames)
        outputs: Tensor = self.output(hidden + F.gelu(self.conv(hidden.t()).t()))
        return outputs


def _fit(
    store: FeatureStore, head: nn.Module, clips: Clips, loss: Callable[[Probe, Clips], Tensor], batch: int, epochs: int
) -> Probe:
    probe = Probe(store.layers, head).to(store.device)
    steps = math.ceil(len(clips) / batch)
    epochs = max(epochs, math.ceil(MIN_UPDATES / steps))
    groups = [{"params": head.parameters()}, {"params": [probe.layer_logits]}]
    optimizer = torch.optim.AdamW(groups, weight_decay=0.0)  # type: ignore[arg-type]
    # By the widest layer: at the rate for a narrow encoder's width, a head with a hidden layer diverges.
    rates = [2.0 / max(layer.in_features for layer in head.modules() if isinstance(layer, nn.Linear)), 5e-2]
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rates, total_steps=epochs * steps, pct_start=0.1)
    for _ in range(epochs):
        for chosen in torch.randperm(len(clips)).split(batch):
            optimizer.zero_grad()
            loss(probe, [clips[position] for position in chosen.tolist()]).backward()
            nn.utils.clip_grad_norm_(probe.parameters(), 1.0)
            optimizer.step()
            schedule.step()
    return probe.requires_grad_(False)


def phone_labels(value: object, ids: Mapping[str, int], frames: int, seconds: float, where: str) -> Tensor:
    """(frames,) the id of the phone at each frame's centre, from timed phones; `IGNORED` where there is none."""
    names, times = read_phones(value, where)
    starts, ends = torch.tensor(times).t().contiguous()
    centres = (torch.arange(frames) + 0.5) * seconds / frames
    which = torch.searchsorted(ends, centres).clamp(max=len(names) - 1)
    inside = (centres >= starts[which]) & (centres <= ends[which])
    return torch.tensor([ids.get(name, len(ids)) for name in names])[which].where(inside, IGNORED)


def fit_frame_phones(store: FeatureStore, fit: Clips) -> tuple[Probe, dict[str, int]]:
    """A linear probe for each frame's phone, and the phones' ids."""
    names = {name for clip in fit for name in read_phones(clip.labels["phones"], clip.name)[0]}
    ids = {name: number for number, name in enumerate(sorted(names))}

    def loss(probe: Probe, some: Clips) -> Tensor:
        logits = [probe(store.frames(clip)) for clip in some]
        labels = [
            phone_labels(clip.labels["phones"], ids, len(rows), clip.seconds, clip.name)
            for clip, rows in zip(some, logits)
        ]
        wanted = torch.cat(labels).to(store.device)
        return F.cross_entropy(torch.cat(logits), wanted, reduction="sum") / len(wanted)

    return _fit(store, nn.Linear(store.width, len(ids)), fit, loss, 4, 6), ids


def frame_phones(store: FeatureStore, fit: Clips, test: Clips) -> Scores:
    probe, ids = fit_frame_phones(store, fit)
    metric = Accuracy()
    for clip in test:
        found = probe(store.frames(clip)).argmax(-1).cpu()
        wanted = phone_labels(clip.labels["phones"], ids, len(found), clip.seconds, clip.name)
        if (known := wanted != IGNORED).any():
            metric.add_batch(predictions=found[known].numpy(), references=wanted[known].numpy())
    return {"phone_accuracy": metric.compute()["accuracy"]}


def fit_ctc(store: FeatureStore, tokens: Mapping[Clip, list[str]], spelling: bool) -> tuple[Probe, list[str]]:
    """A CTC probe on the clips of `tokens`, and its outputs' names. The first is the blank."""
    names = ["", *sorted({token for written in tokens.values() for token in written})]
    ids = {name: number for number, name in enumerate(names)}

    def loss(probe: Probe, some: Clips) -> Tensor:
        rows = [probe(store.frames(clip)).log_softmax(-1) for clip in some]
        device = store.device if store.device.type == "cuda" else torch.device("cpu")  # others may lack ctc_loss
        wanted = torch.tensor([ids[token] for clip in some for token in tokens[clip]], device=device)
        frames = torch.tensor([len(clip_rows) for clip_rows in rows])
        lengths = torch.tensor([len(tokens[clip]) for clip in some])
        return F.ctc_loss(nn.utils.rnn.pad_sequence(rows).to(device), wanted, frames, lengths, zero_infinity=True)

    head = (_Context if spelling else nn.Linear)(store.width, len(names))
    return _fit(store, head, list(tokens), loss, 2, 8), names


def ctc_tokens(logits: Tensor, names: Sequence[str]) -> list[str]:
    """Greedy decoding of a CTC probe's (frames, outputs)."""
    return [names[number] for number, _ in groupby(logits.argmax(-1).tolist()) if number]


def spoken_phones(value: object, where: str) -> list[str]:
    names = read_phones(value, where)[0]
    return [name for name in names if name not in SILENCES] or names


def _ctc(store: FeatureStore, fit: Clips, test: Clips, tokens: dict[Clip, list[str]], spelling: bool) -> Scores:
    probe, names = fit_ctc(store, {clip: tokens[clip] for clip in fit}, spelling)
    glue = "" if spelling else " "
    found = [glue.join(ctc_tokens(probe(store.frames(clip)), names)) for clip in test]
    return dict(ErrorRates().compute(predictions=found, references=[glue.join(tokens[clip]) for clip in test]))


def phone_recognition(store: FeatureStore, fit: Clips, test: Clips) -> Scores:
    spoken = {clip: spoken_phones(clip.labels["phones"], clip.name) for clip in (*fit, *test)}
    return {"phone_error_rate": _ctc(store, fit, test, spoken, spelling=False)["word_error_rate"]}


def speech_recognition(store: FeatureStore, fit: Clips, test: Clips) -> Scores:
    letters = {clip: list(plain_text(clip.labels["text"])) for clip in (*fit, *test)}
    return _ctc(store, fit, test, letters, spelling=True)


def fit_classifier(
    store: FeatureStore, fit: Clips, column: str, embedding: int | None = None
) -> tuple[Probe, dict[str, int]]:
    ids = {name: number for number, name in enumerate(sorted({str(clip.labels[column]) for clip in fit}))}
    # Means over a clip vary little around a large offset, which would slow a linear head down.
    modules = [nn.BatchNorm1d(store.width, affine=False), nn.Linear(store.width, embedding or len(ids))]
    head = nn.Sequential(*modules, *([nn.Linear(embedding, len(ids))] if embedding else []))

    def loss(probe: Probe, some: Clips) -> Tensor:
        some = some if len(some) > 1 else [*some, *fit[:2]]
        wanted = torch.tensor([ids[str(clip.labels[column])] for clip in some], device=store.device)
        return F.cross_entropy(probe(torch.cat([store.mean(clip) for clip in some])), wanted)

    return _fit(store, head, fit, loss, 64, 10).eval(), ids


def classification(store: FeatureStore, fit: Clips, test: Clips, column: str) -> Scores:
    probe, ids = fit_classifier(store, fit, column)
    found = [int(probe(store.mean(clip)).argmax()) for clip in test]
    wanted = [ids.get(str(clip.labels[column]), -1) for clip in test]
    return {f"{column}_accuracy": Accuracy().compute(predictions=found, references=wanted)["accuracy"]}


def verification(store: FeatureStore, fit: Clips, test: Clips) -> Scores:
    """Cosine scores, over all pairs of test clips from different recordings, of an embedding learned on `fit`."""
    probe = fit_classifier(store, fit, "speaker", embedding=128)[0]
    test = test[:MAX_VERIFICATION_CLIPS]
    probe.head = probe.head[:-1]  # type: ignore[index]
    vectors = F.normalize(torch.cat([probe(store.mean(clip)) for clip in test]), dim=-1).cpu()
    pairs = [(a, b) for a in range(len(test)) for b in range(a) if test[a].recording != test[b].recording]
    same = [int(test[a].speaker == test[b].speaker) for a, b in pairs]
    if len(set(same)) < 2:
        return {}
    scores = (vectors @ vectors.t())[tuple(torch.tensor(pairs).t())]
    return {"speaker_eer": equal_error_rate(scores.numpy(), np.array(same, bool))}
