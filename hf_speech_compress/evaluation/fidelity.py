"""How close a student is to its teacher, on audio without labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..checkpoints.speech_model import SAMPLING_RATE, SpeechModel
from ..checkpoints.task_head import TaskHead
from ..data.batches import normalize
from ..distillation.matching import align, student_layer
from ..distillation.similarity import StreamedCKA


def _agreement(head: TaskHead, ours: Tensor, theirs: Tensor) -> tuple[str, Tensor]:
    """A name, and one value for each frame or clip."""
    if head.task == "ForXVector":
        return "embedding_cosine", F.cosine_similarity(ours, theirs, dim=-1)
    problem = getattr(head.model.config, "problem_type", None)
    if ours.shape[-1] == 1 or problem == "regression":
        return "output_rmse", (ours - theirs).square()
    several = problem == "multi_label_classification"
    return "same_label", 100.0 * (
        ((ours > 0) == (theirs > 0)).all(-1) if several else ours.argmax(-1) == theirs.argmax(-1)
    )


@torch.no_grad()
def compare_with_teacher(student: SpeechModel, teacher: SpeechModel, batches: Iterable[Tensor]) -> dict[str, Any]:
    """Cosine, L1 and linear CKA for each student layer, against the teacher's at the same relative depth.

    Cosine and L1 are None where the widths differ. With the same kind of task head, its agreement is added.
    """
    own, its = student.encoder.config, teacher.encoder.config
    partners = [student_layer(layer, own, its) for layer in range(own.num_hidden_layers + 1)]
    count, same_width = len(partners), own.hidden_size == its.hidden_size
    cka, sums = StreamedCKA([(layer, count + layer) for layer in range(count)]), torch.zeros(count, 2)
    frames, samples, agreements, name = 0, 0, [], ""
    for audio in batches:
        ours, theirs = (
            model.encoder.encode(normalize(audio) if model.normalize else audio) for model in (student, teacher)
        )
        timing = (teacher.encoder.hop, ours.last.shape[1], student.encoder.hop)
        wanted = [align(theirs.hidden_states[layer], *timing) for layer in partners]
        cka.add([*ours.hidden_states, *wanted])
        if same_width:
            pairs = zip(ours.hidden_states, wanted)
            rows = [torch.stack([F.cosine_similarity(a, b, -1).sum(), (a - b).abs().mean(-1).sum()]) for a, b in pairs]
            sums = sums.to(audio.device) + torch.stack(rows)
        if student.head and teacher.head and student.head.task == teacher.head.task:
            outputs, targets = student.head(ours), teacher.head(theirs)
            if outputs.shape[-1] == targets.shape[-1]:
                name, values = _agreement(
                    student.head, outputs, align(targets, *timing) if targets.dim() == 3 else targets
                )
                agreements.append(values.flatten())
        frames, samples = frames + ours.last.shape[0] * ours.last.shape[1], samples + audio.numel()
    means = (sums / frames).tolist() if same_width else [[None, None]] * count
    layers = [
        {"layer": layer, "teacher_layer": partner, "cosine": cosine, "l1": l1, "cka": value}
        for layer, (partner, (cosine, l1), value) in enumerate(zip(partners, means, cka.compute()))
    ]
    result: dict[str, Any] = {"seconds": samples / SAMPLING_RATE, "layers": layers}
    if agreements:
        result["agreement"] = {name: float(torch.cat(agreements).mean()) ** (0.5 if name == "output_rmse" else 1)}
    return result
