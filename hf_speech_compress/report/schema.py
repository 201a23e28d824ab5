"""What `compression_report.json` and the measuring commands' JSON hold. docs/checkpoint-format.md describes it."""

from __future__ import annotations

from typing import Literal, TypedDict, get_args

REPORT_FILE = "compression_report.json"
REPORT_FORMAT = 1
# The parts that --keep and a recipe may name. The last two stay as in the teacher in any case.
Axis = Literal["front_end", "frame_rate", "width", "rank", "positions", "head_size"]
AXES: tuple[Axis, ...] = get_args(Axis)
Choice = int | None  # on one axis of a shape
Option = str | int | float | list[str] | list[int] | None
Verdict = Literal["good", "fair", "poor", "unproven"]
# What a loss rests on: labels; the teacher's confidence; a yardstick for hidden states; the user's own units; or, where
# the teacher is too unsure for an estimate, the raw disagreement, which the true loss cannot exceed.
Basis = Literal["labels", "confidence", "shift", "codebook", "disagreement"]


class KeptUnits(TypedDict):
    conv: list[int]
    heads: list[int]
    ffn: list[int]
    width: int


class Size(TypedDict, total=False):
    parameters: int
    nonzeros: int
    macs: int
    file_bytes: int
    compressed_bytes: int


class Figures(Size, total=False):
    name: str
    seconds: float
    units: KeptUnits


class LayerSimilarity(TypedDict):
    layer: int
    teacher_layer: int
    cosine: float | None
    l1: float | None
    cka: float
    unit_agreement: float | None


class Similarity(TypedDict, total=False):
    seconds: float
    layers: list[LayerSimilarity]


class TaskScore(TypedDict):
    scores: list[float]
    clips: int


class LabelCheck(TypedDict):
    """The true loss on the few clips that have labels. If it `overrules` the estimate, it is the report's loss."""

    clips: int
    loss: float
    interval: list[float]
    overrules: bool


class Disagreement(TypedDict):
    measure: str
    percent: float


class QualityRemarks(TypedDict, total=False):
    """What only some verdicts have.

    Attributes:
        minutes_needed, reason: Where the verdict is unproven: the held-out audio that would decide, or another cause.
        evaluated: "head", and the names of the hidden states, that the verdict covers.
        state: Of those states, the one that loses most.
        left_out: Clips whose label the teacher could not give.
        labels_unused: Why, if the audio has labels and the loss is estimated all the same.
    """

    minutes_needed: int
    reason: str
    evaluated: list[str]
    state: str
    checked: LabelCheck
    left_out: int
    labels_unused: str


class HarderSpeech(TypedDict):
    """A loss, in points of the task's error. Where it is `estimated`, so are the two models' errors."""

    measure: str
    estimated: bool
    basis: Basis
    teacher: float
    student: float
    loss: float
    interval: list[float]
    clips: int


class Quality(HarderSpeech, QualityRemarks):
    """The loss on the held-out audio, and the verdict. `limits` are the largest good and fair losses."""

    limits: list[float]
    disagreement: Disagreement
    minutes: float
    unseen_speakers: bool | None
    verdict: Verdict


class StateRecord(TypedDict):
    """One hidden state, in percent. `speakers` are those identified from the teacher's state and from the student's."""

    state: str
    units_changed: float
    units_changed_by_shift: float
    speakers: list[float] | None


class CandidateRecord(TypedDict):
    """One size that a quality budget tried. `bound` is the upper end of the loss's interval."""

    speedup: float
    macs: int
    loss: float
    bound: float
    trained: bool
    merged_frames: int
    chosen: bool


class ExportRecord(TypedDict):
    runtime: str
    precision: str
    file: str
    bytes: int
    seconds: float
    speedup: float


class ChangedTranscript(TypedDict):
    clip: str
    teacher: str
    student: str


class ShapeRecord(TypedDict):
    """Errors are predicted, and before training. None marks a shape that cannot fit."""

    chosen: dict[str, Choice]
    error: float | None
    error_in_teachers_shape: float | None
    error_if_kept: dict[str, float | None]


class StageRecord(TypedDict, total=False):
    stage: str
    parameters: int
    seconds: float
    notes: list[str]
    shape: ShapeRecord
    steps: int
    learning_rate: float
    objective: dict[str, object]
    curve: list[dict[str, float]]
    checks: list[list[float]]
    kept_step: int
    density: float
    levels: int
    plateaus: int


class BudgetRecord(TypedDict):
    unit: str
    limit: float
    words: str


class TimingRecord(TypedDict, total=False):
    hardware: str
    precision: str
    seconds: float
    batch_size: int
    whole_clips: bool


class Skipped(TypedDict):
    skipped: int
    skipped_by_reason: dict[str, int]
    skipped_files: list[dict[str, str]]


class DataRecord(Skipped):
    datasets: list[str]
    hours: float
    entries: int
    held_out: str


class TrainingRecord(TypedDict):
    precision: str
    processes: int
    seconds_per_step: float
    steps: int
    minutes: float


class Report(TypedDict, total=False):
    format: int
    recipe: dict[str, str]
    options: dict[str, Option]
    budget: BudgetRecord | None
    task: str | None
    teacher: Figures | None
    student: Figures
    timing: TimingRecord
    sparsity: float
    speedup: float
    drop_in: bool
    quality: Quality | None
    harder_speech: dict[str, HarderSpeech]
    states: list[StateRecord]
    next_flags: str
    candidates: list[CandidateRecord]
    export: ExportRecord
    similarity: Similarity
    task_scores: dict[str, TaskScore]
    data: DataRecord
    training: TrainingRecord
    stages: list[StageRecord]
    versions: dict[str, str]
    files: list[str]
    notes: list[str]


class Evaluation(Figures, total=False):
    """One model's result from `evaluate`."""

    model: str
    scores: dict[str, float]
    similarity: Similarity
    task_scores: dict[str, float]
    quality: Quality
    changed: list[ChangedTranscript]
    data: Skipped
    notes: list[str]
