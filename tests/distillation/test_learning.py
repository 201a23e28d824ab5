"""Each objective must teach a random student something that its own loss does not measure."""

import pytest
import torch

from hf_speech_compress import Objective
from hf_speech_compress.checkpoints.families import compact_class, compact_config
from hf_speech_compress.checkpoints.speech_model import SpeechModel
from hf_speech_compress.distillation.similarity import StreamedCKA
from hf_speech_compress.options import find_subclasses
from hf_speech_compress.pipeline.stages.methods import method_class
from hf_speech_compress.training.learner import Learner
from hf_speech_compress.training.teacher import Teacher
from tests.support.models import stock_model

LOG_MEL = {"front_end": "log_mel", "conv_kernel": [400, 2], "conv_stride": [160, 2], "conv_dim": [16, 32]}
OPTIONS = {"kl": {"clusters": 8, "layer": 2}, "masked-prediction": {"clusters": 8, "layer": 2, "mask_span": 2}}
OPTIONS["ffn-average"] = {"mask_span": 2, "mask_probability": 0.3}
KNOWN = find_subclasses(Objective, "hf_speech_compress.distillation")


def notes(seed):
    """(4, 16000): four of eight pitches a clip, so that a masked frame can be told from its neighbours."""
    pitches = 300 + 400 * torch.randint(8, (4, 4), generator=torch.Generator().manual_seed(seed))
    return torch.sin(2 * torch.pi / 16_000 * pitches.repeat_interleave(4000, 1).double().cumsum(1)).float()


def random_model(seed):
    config = compact_config(stock_model(num_hidden_layers=2, initializer_range=0.15).config, **LOG_MEL)
    torch.manual_seed(seed)
    model = compact_class("Hubert")(config).eval()
    model.feature_extractor.mean.fill_(12.0)
    return model


@torch.no_grad()
def unexplained(student, teacher):
    cka = StreamedCKA([(0, 1)])
    cka.add([model.encode(torch.cat([notes(998), notes(999)])).last for model in (student, teacher)])
    return 1 - cka.compute()[0]


@pytest.mark.parametrize("name", sorted(name for name, cls in KNOWN.items() if cls.__module__.startswith("hf_")))
def test_the_student_comes_to_resemble_the_teacher(name):
    teacher, student = random_model(0), random_model(1)
    student.feature_projection.projection.weight.data *= 0.01  # it starts nearly deaf
    student.feature_projection.projection.bias.data.normal_()
    objective = method_class(Objective, name)(teacher.config, student.config, **OPTIONS.get(name, {}))
    objective.prepare(teacher, student, lambda seconds: map(notes, range(4)))
    learner = Learner(student, objective, Teacher(SpeechModel(teacher), objective, with_task=False))
    optimizer, before = torch.optim.Adam(learner.parameters(), 5e-3), unexplained(student, teacher)
    for step in range(120):
        optimizer.zero_grad()
        sum(learner(notes(step)).values()).backward()
        optimizer.step()
    assert unexplained(student, teacher) < 0.6 * before
