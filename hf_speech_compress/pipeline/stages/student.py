"""The `student` stage: a shallower, narrower or log-mel model, shaped after the teacher."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor, nn

from ...checkpoints.families import compact_class, compact_config, family_of
from ...devices import device_of
from ...distillation.matching import align
from ...errors import UserError
from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_log_mel import MelFrontEnd
from ...modeling.configuration_compact import RANK_FIELDS, CompactConfig
from ...numerics.moments import Moments
from ...options import Count, Share, require, resolve
from ...pruning.budget.budget import Budget
from ...pruning.groups import widths
from ...pruning.refit.trace import project
from ...pruning.reshape.front_end import fit_mel_statistics
from ..config import CompressionConfig
from ..context import Context
from .stage import Configs, Job, Models, Outcome, Stage

MEL_BINS = 40
MEL_WINDOW = 400
MEL_HOP = 160
STATISTICS_SECONDS = 300.0
MASK_SECONDS = 10.0
BASE_WIDTH = 768
MAX_GROWTH = 4  # a student may be at most this many times as deep or as wide as its teacher


@dataclass
class Student(Stage):
    """A new model, shaped after the teacher."""

    name = "student"

    layers: Count = Share("1/1")
    width: Count = Share("1/1")
    ffn: Count | None = None
    front_end: Literal["teacher", "log_mel"] = "teacher"
    frame_ms: int = 20
    init: Literal["teacher", "front_end", "random"] = "teacher"
    fit: Literal["layers", "width"] = "layers"
    heads: Count | None = None
    conv: list[list[Count]] | None = None
    half_rate: bool = False
    read_outs: bool = False
    reuse_maps: bool = False
    supernet: bool = False

    def __post_init__(self) -> None:
        require(self.frame_ms in (10, 20), f"frame_ms: expected 10 or 20, found {self.frame_ms}.")
        require(0 not in (self.layers, self.width, self.ffn), "layers, width and ffn must be above 0.")
        require(self.fit == "layers" or self.init != "teacher", "fit: width needs init: front_end or random.")
        anew = self.heads is not None or self.read_outs or self.reuse_maps
        require(not anew or self.init != "teacher", "heads, read_outs and reuse_maps need init: front_end or random.")
        if self.conv is not None:
            require(self.init == "random" and self.front_end == "teacher", "conv needs init: random, and no log_mel.")
            triples = all(
                len(layer) == 3 and all(isinstance(n, int) and 0 < n <= 1024 for n in layer[1:]) for layer in self.conv
            )
            require(triples and 1 <= len(self.conv) <= 32, "conv: expected [channels, kernel, stride] for each layer.")

    def takes_budget(self, later: Sequence[Stage]) -> bool:
        """Whether it meets the budget. In pre-training, every generation of the model has the final size."""
        return all(other.name == self.name for other in later)

    def constrain(self, config: CompressionConfig) -> None:
        require(not config.wanted_layers, "builds a student of its own depth. Use --layers with fast.")
        changes = {
            "front_end": self.front_end != "teacher" or self.conv is not None,
            "frame_rate": self.frame_ms != 20 or self.half_rate,
            "width": self.width != "1/1" or self.supernet,
        }
        for axis in config.kept_axes:
            require(not changes.get(axis), f"changes the {axis.replace('_', ' ')}; --keep forbids that.")

    def for_student(self, has_budget: bool) -> list[Stage]:
        return []

    @property
    def keeps_interface(self) -> bool:
        return False

    def check(self, configs: Configs, budget: Budget | None) -> tuple[Configs, list[Job]]:
        source = configs.original if self.init == "random" else configs.teacher
        return configs._replace(student=student_config(source, self, budget)), [Job(self, budget)]

    def run(self, models: Models, job: Job, context: Context) -> Outcome:
        source = (context.original if self.init == "random" else models.teacher).encoder
        config = student_config(source.config, self, job.budget)
        head = models.teacher.head and models.teacher.head.fitted_to(config)
        notes = []
        if head is not None and head.fresh:
            notes.append(f"The task head's {', '.join(head.fresh)} did not fit the student's shape, and started anew.")
        encoder = build_student(source, config, self, context.audio)
        return Outcome(replace(models.student, encoder=encoder, head=head), None, {"notes": notes})

    def keeps_states(self, configs: Configs, job: Job, only_head_counts: bool) -> bool:
        return self.init == "teacher"


def _heads(teacher: CompactConfig, stage: Student) -> int:
    return (
        teacher.num_attention_heads
        if stage.heads is None
        else max(1, resolve(stage.heads, teacher.num_attention_heads))
    )


def _width_step(teacher: CompactConfig, stage: Student) -> int:
    return math.lcm(_heads(teacher, stage), teacher.num_conv_pos_embedding_groups)


def _shape(teacher: CompactConfig, stage: Student) -> CompactConfig:
    layers = max(1, resolve(stage.layers, teacher.num_hidden_layers))
    step = _width_step(teacher, stage)
    hidden = max(step, round(resolve(stage.width, teacher.hidden_size) / step) * step)
    ffn = max(1, resolve(stage.ffn or f"{hidden}/{teacher.hidden_size}", teacher.intermediate_size))
    sizes = ((layers, teacher.num_hidden_layers), (hidden, teacher.hidden_size), (ffn, teacher.intermediate_size))
    require(
        all(size <= MAX_GROWTH * its for size, its in sizes), f"The student is over {MAX_GROWTH} times the teacher."
    )
    changes: dict[str, object] = {"num_hidden_layers": layers, "num_prediction_heads": 0}
    if stage.init == "teacher":
        require(
            layers <= teacher.num_hidden_layers and (hidden, ffn) == (teacher.hidden_size, teacher.intermediate_size),
            f"init: teacher needs the teacher's widths and at most its {teacher.num_hidden_layers} layers. "
            "Use init: front_end or random.",
        )
        changes.update(kept_heads=teacher.kept_heads[:layers], intermediate_sizes=teacher.intermediate_sizes[:layers])
    else:
        changes.update(_new_layers(teacher, stage, hidden), intermediate_size=ffn)
    if stage.half_rate:
        require(stage.init != "teacher", "half_rate needs init: front_end or random.")
        changes["half_rate_after"] = 0
    if stage.supernet:
        has_ranks = stage.init == "teacher" and bool(teacher.attention_ranks or teacher.ffn_ranks or teacher.head_sizes)
        require(not has_ranks, "A supernet cannot start from a teacher that has low-rank layers or narrower heads.")
        changes["head_size"] = hidden // _heads(teacher, stage)
    if stage.conv is not None or stage.front_end == "log_mel":
        changes.update(short_mel_bins=0, front_end_blocks=0)
    if stage.conv is not None:
        channels = [max(1, resolve(layer[0], max(teacher.conv_dim))) for layer in stage.conv]
        require(
            max(channels) <= MAX_GROWTH * max(teacher.conv_dim),
            f"conv: over {MAX_GROWTH} times the teacher's channels.",
        )
        changes.update(
            conv_dim=channels, conv_kernel=[n for _, n, _ in stage.conv], conv_stride=[n for _, _, n in stage.conv]
        )
        changes.update(front_end="conv", mel_bins=0, front_end_scale=False, feat_proj_layer_norm=True)
        changes.update(feat_extract_norm="group", conv_bias=False)
    if stage.front_end == "log_mel":
        stack = stage.frame_ms // 10
        changes.update(
            front_end="log_mel",
            mel_bins=0,
            feat_proj_layer_norm=False,
            front_end_scale=False,
            conv_dim=[MEL_BINS, MEL_BINS * stack],
        )
        changes.update(conv_kernel=[MEL_WINDOW, stack], conv_stride=[MEL_HOP, stack])
    return compact_config(teacher, **changes)


def _new_layers(teacher: CompactConfig, stage: Student, width: int) -> dict[str, object]:
    """Config fields for a Transformer that owes nothing to the teacher's widths."""
    heads = _heads(teacher, stage)
    outputs = teacher.hidden_size if stage.read_outs else width
    changes: dict[str, object] = dict.fromkeys(
        ["kept_heads", "intermediate_sizes", "half_rate_after", "head_sizes", *RANK_FIELDS]
    )
    changes.update(hidden_size=outputs, num_attention_heads=heads, reuse_maps=stage.reuse_maps)
    changes.update(
        stream_size=width if stage.read_outs else None, head_size=width // heads if stage.read_outs else None
    )
    if hasattr(teacher, "output_hidden_size"):
        changes["output_hidden_size"] = outputs
    return changes


def student_config(teacher: CompactConfig, stage: Student, budget: Budget | None) -> CompactConfig:
    """The stage's shape; with a budget, the deepest or widest one that fits."""
    if budget is None:
        return _shape(teacher, stage)
    require(budget.unit != "latency", "--speedup needs a recipe that prunes. Give this one --params or --macs.")
    step = _width_step(teacher, stage)
    if stage.fit == "layers":
        candidates = [replace(stage, layers=layers) for layers in range(teacher.num_hidden_layers, 0, -1)]
    else:
        candidates = [replace(stage, width=width) for width in range(teacher.hidden_size, 0, -step)]
    for candidate in candidates:
        config = _shape(teacher, candidate)
        if (cost := budget.cost(config)(widths(config))) <= budget.limit:
            return config
    raise UserError(
        f"The budget of {budget.words(budget.limit)} cannot be reached by changing the student's {stage.fit}. "
        f"The smallest reachable model has {budget.words(cost)}."
    )


@torch.no_grad()
def build_student(
    teacher: CompactBackbone, config: CompactConfig, stage: Student, audio: Callable[[float], Iterable[Tensor]]
) -> CompactBackbone:
    student = compact_class(family_of(config))(config).to(device_of(teacher)).eval()
    new_front_end = stage.front_end == "log_mel"
    copied = {"teacher": ("",), "front_end": ("feature_extractor.", "feature_projection.layer_norm."), "random": ()}
    initial = student.state_dict()
    for name, value in teacher.state_dict().items():
        if (
            name in initial
            and name.startswith(copied[stage.init])
            and not (new_front_end and name.startswith("feature_"))
        ):
            initial[name].copy_(value)
    if isinstance(student.feature_extractor, MelFrontEnd) and (new_front_end or stage.init == "random"):
        fit_mel_statistics(student.feature_extractor, audio(STATISTICS_SECONDS))
    if new_front_end and stage.init == "teacher":
        _fit_projection(student, teacher, audio(STATISTICS_SECONDS))
    if stage.init != "teacher":
        _scale_random_weights(student, audio(MASK_SECONDS))
    return student


def _scale_random_weights(student: CompactBackbone, batches: Iterable[Tensor]) -> None:
    """The stock initialisation is meant for Base's widths, and its mask vector, from 0 to 1, swamps the features."""
    for module in (student.feature_projection.projection, *student.encoder.modules()):
        if isinstance(module, nn.Linear):
            module.weight *= max(1.0, BASE_WIDTH / module.in_features) ** 0.5
    if hasattr(student, "masked_spec_embed"):
        features = torch.cat([project(student, batch)[0].flatten(0, 1) for batch in batches])
        spread = features.var(0, correction=0).mean().sqrt()
        student.masked_spec_embed.copy_(features.mean(0) + spread * torch.randn(features.shape[1]).to(features.device))


def _fit_projection(student: CompactBackbone, teacher: CompactBackbone, batches: Iterable[Tensor]) -> None:
    """Start the copied layers on the best linear guess of the features they were trained on."""
    moments = Moments()
    for batch in batches:
        frames = student.feature_extractor(batch).mT
        wanted = project(teacher, batch)[0]
        moments.add(frames, align(wanted, teacher.hop, frames.shape[1], student.hop))
    weight, bias = moments.regress(1e-3)
    student.feature_projection.projection.load_state_dict({"weight": weight, "bias": bias})
