"""How close a student's hidden states are to its teacher's, layer by layer."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn import functional as F

from ..checkpoints.speech_model import SpeechModel
from ..data.batches import normalize
from ..distillation.matching import align, student_layer
from ..distillation.similarity import StreamedCKA
from ..modeling.compact_backbone import EncoderStates
from ..modeling.configuration_compact import SAMPLING_RATE, CompactConfig
from ..report.schema import Similarity
from .kmeans import fit_centroids, same_clusters


def _encode(model: SpeechModel, audio: Tensor) -> EncoderStates:
    return model.encoder.encode(normalize(audio) if model.normalize else audio)


def partners(student: CompactConfig, teacher: CompactConfig) -> list[int]:
    """Match each of the student's hidden states with the teacher's that it stands for."""
    states = range(student.num_hidden_layers + 1)
    if getattr(student, "keeps_layer_indices", False) and len(states) <= teacher.num_hidden_layers + 1:
        return list(states)
    return [student_layer(layer, student, teacher) for layer in states]


@torch.no_grad()
def compare_with_teacher(
    student: SpeechModel, teacher: SpeechModel, batches: Iterable[Tensor], cluster_audio: Iterable[Tensor] | None = None
) -> Similarity:
    """Compare each of the student's hidden states with the teacher's at the same relative depth.

    Only linear CKA is measured where the widths differ.

    Args:
        cluster_audio: Other audio, on which the teacher's k-means is fitted for the unit agreement.
    """
    matched = partners(student.encoder.config, teacher.encoder.config)
    count = len(matched)
    same_width = student.encoder.config.hidden_size == teacher.encoder.config.hidden_size
    centroids = []
    if same_width and cluster_audio is not None:
        states = (_encode(teacher, audio).hidden_states for audio in cluster_audio)
        centroids = fit_centroids([layers[partner] for partner in matched] for layers in states)
    cka = StreamedCKA([(layer, count + layer) for layer in range(count)])
    sums = torch.zeros(count, 3)
    frames = samples = 0
    for audio in batches:
        ours = _encode(student, audio)
        theirs = _encode(teacher, audio)
        timing = (teacher.encoder.hop, ours.last.shape[1], student.encoder.hop)
        wanted = [align(theirs.hidden_states[layer], *timing) for layer in matched]
        cka.add([*ours.hidden_states, *wanted])
        for layer, (a, b) in enumerate(zip(ours.hidden_states, wanted) if same_width else ()):
            units = same_clusters(centroids[layer], a, b).sum().float() if centroids else a.new_zeros(())
            sums[layer] += torch.stack(
                [F.cosine_similarity(a, b, -1).sum(), (a - b).abs().mean(-1).sum(), 100 * units]
            ).cpu()
        frames = frames + ours.last.shape[0] * ours.last.shape[1]
        samples = samples + audio.numel()
    result: Similarity = {"seconds": samples / SAMPLING_RATE, "layers": []}
    for layer, (partner, (cosine, l1, units), value) in enumerate(
        zip(matched, (sums / frames).tolist(), cka.compute())
    ):
        result["layers"].append(
            {
                "layer": layer,
                "teacher_layer": partner,
                "cosine": cosine if same_width else None,
                "l1": l1 if same_width else None,
                "cka": value,
                "unit_agreement": units if centroids else None,
            }
        )
    return result
