"""What a recipe may say. docs/recipes.md describes each option."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, TypeVar

from ..distillation.objective import Objective
from ..errors import UserError, suggest
from ..modeling.configuration_compact import CompactConfig
from ..options import Count, Share, find_subclasses, parse, require
from ..pruning.groups import KINDS, Kind
from ..pruning.methods.supernet import Space
from ..pruning.pruner import Pruner
from ..pruning.reshape.shape import Axis, SearchSpace
from ..training.weight_pruning import WeightSchedule
from .catalog import read_recipe

FORMAT_VERSION = 1
MAX_STAGES = 200
MAX_ROUNDS = 200
Method = dict[str, Any]  # its name, and all its options
Base = TypeVar("Base", Objective, Pruner)


def method_class(base: type[Base], name: object) -> type[Base]:
    """The `Objective` or `Pruner` subclass of this name."""
    known = find_subclasses(base, base.__module__.rpartition(".")[0])
    if not isinstance(name, str) or name not in known:
        raise UserError(f"unknown {base.__name__.lower()} {name!r}. {suggest(str(name), known)}")
    return known[name]


def resolve_method(base: type[Base], written: object) -> Method:
    """`name`, or `{name: ..., option: ...}`, as the name with every option filled in."""
    options = dict(written) if isinstance(written, Mapping) else {"name": written}
    require("name" in options, f"the {base.__name__.lower()} needs a name.")
    name = options.pop("name")
    parsed = parse(method_class(base, name).Options, options, f"{base.__name__.lower()} {name}")
    return {"name": name, **asdict(parsed)}


def build_method(base: type[Base], resolved: Method, *arguments: CompactConfig) -> Base:
    options = {key: value for key, value in resolved.items() if key != "name"}
    return method_class(base, resolved["name"])(*arguments, **options)


@dataclass
class Student:
    """A new model, shaped after the teacher."""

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


@dataclass
class GateOptions:
    units: list[Literal["conv", "heads", "ffn", "attention_sublayers", "ffn_sublayers"]] = field(
        default_factory=lambda: list(KINDS)
    )
    learning_rate: float = 2e-2
    ramp: float = 0.1

    def __post_init__(self) -> None:
        require(bool(self.units) and self.ramp <= 1, "gates need some units, and a ramp of at most 1.")


@dataclass
class Train:
    """Training with one objective; with `gates` or `weights` it also prunes."""

    steps: int
    objective: Any = "layerwise"
    learning_rate: float = 2e-4
    rate_width: int | None = None
    warmup: float = 0.1
    schedule: Literal["linear", "cosine", "constant_with_warmup"] = "linear"
    dropout: float | None = None
    activation_dropout: float | None = None
    front_end_gradient: float | Literal["auto"] = 1.0
    teacher_cache_gb: float = 0.0
    batch_repeats: int = 1
    augment: float | Literal["auto"] = 0.0
    ease_in_hours: float = 0.0
    betas: list[float] = field(default_factory=lambda: [0.9, 0.999])
    epsilon: float = 1e-8
    weight_decay: float = 0.0
    max_grad_norm: float = 10.0
    gates: GateOptions | None = None
    weights: WeightSchedule | None = None
    subnets: Space | None = None
    rate_power: float = 1.0
    whiten: bool = False
    find_rate: bool = False
    balance_speakers: bool = False
    checks: int = 0

    def __post_init__(self) -> None:
        self.objective = resolve_method(Objective, self.objective)
        require(self.warmup < 1, f"warmup is a share of the stage: expected less than 1, found {self.warmup:g}.")
        require(len(self.betas) == 2 and max(self.betas) < 1, f"betas: expected two below 1, found {self.betas}.")
        require(isinstance(self.augment, str) or self.augment <= 1, "augment is a share of the clips: at most 1.")
        require(max(self.dropout or 0, self.activation_dropout or 0) < 1, "dropout must be below 1.")
        require(self.learning_rate > 0 and self.batch_repeats >= 1, "learning_rate and batch_repeats must be above 0.")
        kinds = [self.gates, self.weights, self.subnets]
        require(kinds.count(None) >= 2, "gates, weights and subnets need a stage each.")
        require(
            not self.prunes or not (self.whiten or self.checks), "whiten and checks need a stage that does not prune."
        )
        require(self.whiten or not self.find_rate, "find_rate needs whiten.")

    @property
    def prunes(self) -> bool:
        return any(kind is not None for kind in (self.gates, self.weights, self.subnets))


@dataclass
class Prune:
    """Pruning without gradients on the weights, in equal rounds, each followed by `recovery`."""

    pruner: Any = "one-shot"
    units: list[Kind] = field(default_factory=lambda: list(KINDS))
    keep: Share | float | None = None
    rounds: int = 1
    recovery: Train | None = None
    reshape: list[Axis] = field(default_factory=list)
    stock: bool = False

    def __post_init__(self) -> None:
        self.pruner = resolve_method(Pruner, self.pruner)
        name, pruner = self.pruner["name"], method_class(Pruner, self.pruner["name"])
        require(bool(self.units) and set(self.units) <= set(pruner.kinds), f"{name} takes units: {list(pruner.kinds)}.")
        require(1 <= self.rounds <= MAX_ROUNDS, f"rounds: expected 1 to {MAX_ROUNDS}, found {self.rounds}.")
        require(self.recovery is not None or not pruner.needs_loss, f"{name} scores with the loss of a recovery.")
        require(not (self.recovery and (self.recovery.gates or self.recovery.weights)), "a recovery cannot prune.")
        require(self.kept_share is None or self.kept_share <= 1, f"keep: expected at most 1, found {self.keep}.")
        if self.reshape or self.stock:
            one_shot = name == "one-shot" and self.pruner["refit"] and self.rounds == 1 and self.keep is None
            require(one_shot, "reshape and stock need one round of the pruner one-shot, its refit, and a budget.")

    @property
    def search_space(self) -> SearchSpace:
        """The stock class has no read-outs, so its depth may change too, unless certain layers are wanted."""
        depth = ("depth",) if self.stock and self.pruner["layers"] is None else ()
        return SearchSpace((*self.reshape, *depth), tuple(self.units), self.stock)

    @property
    def kept_share(self) -> float | None:
        if not isinstance(self.keep, str):
            return self.keep
        above, below = self.keep.split("/")
        return int(above) / int(below)


@dataclass
class Search:
    """The best subnet of a supernet that meets the budget."""

    subnets: Space = field(default_factory=Space)
    candidates: int = 24

    def __post_init__(self) -> None:
        require(1 <= self.candidates <= 1000, f"candidates: expected 1 to 1000, found {self.candidates}.")


@dataclass
class Promote:
    """The student becomes the teacher of the stages that follow."""


Stage = Student | Train | Prune | Search | Promote
STAGES: dict[str, type[Stage]] = {
    "student": Student,
    "train": Train,
    "prune": Prune,
    "search": Search,
    "promote": Promote,
}


def _parse_stage(written: object, where: str) -> Stage:
    written = {written: None} if isinstance(written, str) else written
    if not isinstance(written, Mapping) or len(written) != 1:
        raise UserError(f"{where}: expected one of {', '.join(STAGES)}, with its options indented below it.")
    ((kind, options),) = written.items()
    kind = str(kind).strip().lower()
    require(kind in STAGES, f"{where}: unknown stage {kind!r}. {suggest(kind, STAGES)}")
    return parse(STAGES[kind], {} if options is None else options, f"{where} ({kind})")


@dataclass
class Recipe:
    stages: list[Any]
    format: int = FORMAT_VERSION
    name: str = "custom"
    description: str = ""
    reference: str = ""
    sparsity: float | None = None
    seconds_per_step: float = 160.0
    max_clip_seconds: float = 15.6

    def __post_init__(self) -> None:
        require(1 <= len(self.stages) <= MAX_STAGES, f"stages: expected 1 to {MAX_STAGES}, found {len(self.stages)}.")
        require(min(self.seconds_per_step, self.max_clip_seconds) >= 0.25, "a step and a clip need 0.25 s or more.")
        require((self.sparsity or 0) < 1, f"sparsity: expected a fraction such as 0.75, found {self.sparsity}.")
        self.stages = [_parse_stage(stage, f"stage {number}") for number, stage in enumerate(self.stages, 1)]

    @property
    def needs_teacher(self) -> bool:
        """False where a random model is its own first teacher, as in pre-training."""
        first, second = [*self.stages, None][:2]
        return not (isinstance(first, Student) and first.init == "random" and isinstance(second, Promote))

    def to_dict(self) -> dict[str, object]:
        """Every option spelled out. It parses back to the same recipe."""
        fields = {name: value for name, value in vars(self).items() if name != "stages"}
        return {**fields, "stages": [{type(stage).__name__.lower(): asdict(stage)} for stage in self.stages]}


def load_recipe(source: str | os.PathLike[str] | Mapping[str, object]) -> Recipe:
    values, where = read_recipe(source)
    version = values.get("format") if isinstance(values, Mapping) else None
    require(
        version is None or str(version) == str(FORMAT_VERSION),
        f"{where} has format {version}; this release reads format {FORMAT_VERSION}. Upgrade hf-speech-compress.",
    )
    return parse(Recipe, values, where)
