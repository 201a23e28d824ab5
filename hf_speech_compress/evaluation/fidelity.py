"""How close a student is to its teacher, on audio without labels."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn import functional as F

from ..checkpoints.speech_model import SpeechModel
from ..checkpoints.task_head import Head
from ..data.batches import normalize
from ..distillation.matching import align, student_layer
from ..distillation.similarity import StreamedCKA
from ..modeling.compact_backbone import EncoderStates
from ..modeling.configuration_compact import SAMPLING_RATE, CompactConfig
from ..report.schema import Similarity
from .kmeans import fit_centroids, same_clusters
from .measures import Classes


def _agreement(head: Head, ours: Tensor, theirs: Tensor) -> tuple[str, Tensor]:
    """A name, and one value for each frame or clip."""
    if head.output_kind == "embedding":
        return "embedding_cosine", F.cosine_similarity(ours, theirs, dim=-1)
    if head.output_kind == "values":
        return "output_rmse", (ours - theirs).square()
    labels = Classes(head.config.id2label, head.output_kind == "several labels", head.is_framewise)
    return "same_label", 100.0 * torch.from_numpy((labels.decide(ours) == labels.decide(theirs)).all(1))


def _encode(model: SpeechModel, audio: Tensor) -> EncoderStates:
    return model.encoder.encode(normalize(audio) if model.normalize else audio)


def partners(student: CompactConfig, teacher: CompactConfig) -> list[int]:
    """For each of the student's hidden states, the teacher's that it stands for."""
    states = range(student.num_hidden_layers + 1)
    if getattr(student, "keeps_layer_indices", False) and len(states) <= teacher.num_hidden_layers + 1:
        return list(states)
    return [student_layer(layer, student, teacher) for layer in states]


@torch.no_grad()
def compare_with_teacher(
    student: SpeechModel, teacher: SpeechModel, batches: Iterable[Tensor], cluster_audio: Iterable[Tensor] | None = None
) -> Similarity:
    """Each student layer against the teacher's at the same relative depth; and the same kind of task heads.

    Only linear CKA is measured where the widths differ.

    Args:
        cluster_audio: Other audio, on which the teacher's k-means is fitted for the unit agreement.
    """
    matched = partners(student.encoder.config, teacher.encoder.config)
    count, same_width = len(matched), student.encoder.config.hidden_size == teacher.encoder.config.hidden_size
    centroids = []
    if same_width and cluster_audio is not None:
        states = (_encode(teacher, audio).hidden_states for audio in cluster_audio)
        centroids = fit_centroids([layers[partner] for partner in matched] for layers in states)
    cka, sums = StreamedCKA([(layer, count + layer) for layer in range(count)]), torch.zeros(count, 3)
    frames, samples, agreements, name = 0, 0, [], ""
    for audio in batches:
        ours, theirs = _encode(student, audio), _encode(teacher, audio)
        timing = (teacher.encoder.hop, ours.last.shape[1], student.encoder.hop)
        wanted = [align(theirs.hidden_states[layer], *timing) for layer in matched]
        cka.add([*ours.hidden_states, *wanted])
        for layer, (a, b) in enumerate(zip(ours.hidden_states, wanted) if same_width else ()):
            units = same_clusters(centroids[layer], a, b).sum().float() if centroids else a.new_zeros(())
            sums[layer] += torch.stack(
                [F.cosine_similarity(a, b, -1).sum(), (a - b).abs().mean(-1).sum(), 100 * units]
            ).cpu()
        if student.head and teacher.head and student.head.task == teacher.head.task:
            outputs, targets = student.head(ours), teacher.head(theirs)
            if outputs.shape[-1] == targets.shape[-1]:
                if student.head.is_framewise:
                    targets = align(targets, teacher.encoder.hop, outputs.shape[1], student.encoder.hop)
                name, values = _agreement(student.head, outputs, targets)
                agreements.append(values.flatten())
        frames, samples = frames + ours.last.shape[0] * ours.last.shape[1], samples + audio.numel()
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
    if agreements:
        result["agreement"] = {name: float(torch.cat(agreements).mean()) ** (0.5 if name == "output_rmse" else 1)}
    return result
