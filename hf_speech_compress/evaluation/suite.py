"""Everything that `evaluate` measures, for several models on the same clips."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from ..checkpoints.speech_model import SpeechModel
from ..checkpoints.stored_report import keeps_states
from ..data.batches import Batches, cut_windows
from ..data.columns import column_key
from ..data.corpus import Corpus
from ..data.held_out import Clip, HeldOut, first_seconds, whole_clips
from ..data.overlap import shared_windows
from ..data.speakers import Speakers
from ..devices import Timing
from ..errors import UserError, suggest
from ..log import logger
from ..options import require
from ..report.schema import Evaluation
from ..report.wording import skipped_record, skipped_sentence
from . import probes as heads
from . import splits
from .codebook import read_codebook
from .features import FeatureStore
from .fidelity import compare_with_teacher, partners
from .labels import CLASS_COLUMNS, plain_text, read_phones
from .profile import config_figures, kept_units, size_figures
from .quality import Evaluator
from .subjects import OUTPUT, InPyTorch, Subject
from .task_scores import task_scores
from .timing import TIMED_SECONDS, time_models
from .transcripts import Transcripts, most_changed

PROBES = ("phone_frames", "phone_ctc", "text_ctc", "speaker_id", "speaker_verification", "classes")
SIMILARITY_SECONDS = 300.0
PROBE_SECONDS = 600.0
MAX_CTC_SECONDS = 120
MAX_CLIP_SECONDS = 600
Task = tuple[str, Callable[..., dict[str, float]], list[Clip], list[Clip]]


def _tasks(fit: list[Clip], test: list[Clip], columns: Sequence[str], seed: int) -> Iterator[Task]:
    """List each probe that some label calls for: its name, its function, and its two sets of clips."""

    def sides(usable: Callable[[Clip], object]) -> tuple[list[Clip], list[Clip]]:
        return list(filter(usable, fit)), list(filter(usable, test))

    def phones(clip: Clip) -> tuple[list[str], list[tuple[float, float]] | None]:
        return read_phones(clip.labels.get("phones", []), clip.name)

    def short(clip: Clip) -> bool:
        return clip.seconds <= MAX_CTC_SECONDS

    yield "phone_frames", heads.frame_phones, *sides(lambda clip: phones(clip)[1])
    yield "phone_ctc", heads.phone_recognition, *sides(lambda clip: short(clip) and phones(clip)[0])
    yield (
        "text_ctc",
        heads.speech_recognition,
        *sides(lambda clip: short(clip) and plain_text(clip.labels.get("text", ""))),
    )
    known, tested = sides(lambda clip: clip.speaker)
    learned, met = ({clip.speaker for clip in side} for side in (known, tested))
    closed_set = (known, tested) if met and met <= learned else splits.split_within_speakers(known, seed)
    if len(learned) > 1:
        yield "speaker_id", partial(heads.classification, column="speaker"), *closed_set
        others = [clip for clip in known if clip.speaker not in met]
        yield "speaker_verification", heads.verification, others if len(learned - met) > 1 else [], tested
    for column in columns:
        yield "classes", partial(heads.classification, column=column), *sides(lambda clip, c=column: c in clip.labels)  # type: ignore[misc]


def _shared_entries(data: Corpus, eval_data: Corpus) -> set[int]:
    windows = whole_clips(data.lengths)
    return set(windows[shared_windows(data, windows, eval_data, whole_clips(eval_data.lengths)), 0].tolist())


class Suite:
    """Runs `evaluate`: the loss, the similarity and the probes of several models on the same audio.

    Args:
        max_hours: The most audio on each side of a probe.
        label_column: Class columns to probe. Default: those with a usual name, such as `label` or `emotion`.
        layers, codebook: The hidden states at which the loss is taken, and the centroids for the one, as in `compress`.
    """

    def __init__(
        self,
        data: Corpus,
        eval_data: Corpus | None,
        probes: Collection[str] = PROBES,
        label_column: Sequence[str] = (),
        max_hours: float = 1.0,
        seed: int = 0,
        layers: Sequence[int] = (),
        codebook: str | None = None,
    ) -> None:
        self.layers = sorted(set(layers))
        self.codebook = codebook
        for name in probes:
            require(name in PROBES, f"Unknown probe {name!r}. {suggest(name, PROBES)}")
        require(0 < max_hours < math.inf and seed >= 0, "--max_hours must be above 0, and --seed 0 or more.")
        self.unlabelled = eval_data or data
        self.chosen = probes
        self.seed = seed
        self.has_own_test = eval_data is not None
        clips = splits.list_clips(data)
        if eval_data is None:
            shared = set[int]()
            tested = splits.tested_entries(data, seed)
            test = [clip for index, clip in clips.items() if index in tested]
        else:
            shared = _shared_entries(data, eval_data)
            test = list(splits.list_clips(eval_data).values())
        clean = splits.without_leaks([clip for index, clip in clips.items() if index not in shared], test)
        self.notes = list[str]()
        self.max_seconds = 3600 * max_hours
        evaluated = self.unlabelled
        self.clips = HeldOut.of(evaluated, whole_clips(evaluated.lengths), Speakers.of(evaluated), None).first(
            self.max_seconds
        )
        self._evaluators: dict[tuple[int, ...], Evaluator] = {}
        self.corpora = [data] if eval_data is None else [data, eval_data]
        if shared:
            self.notes.append(f"{len(shared):,} clips of --data are also in --eval_data; no probe learns from them.")
        longest = min(MAX_CLIP_SECONDS, self.max_seconds)
        if long := [clip for clip in (*clean, *test) if clip.seconds > longest]:
            self.notes.append(
                f"{len(long)} long clips, such as {Path(long[0].name).name}, are cropped to {longest:g} s."
            )
        clean = [splits.cropped(clip, data, longest) for clip in clean]
        test = [splits.cropped(clip, self.unlabelled, longest) for clip in test]
        self.fit, self.test = (splits.limit_hours(side, max_hours, seed) for side in (clean, test))
        if {clip.speaker for clip in self.fit} & {clip.speaker for clip in self.test} - {None}:
            self.notes.append("Some speakers are on both sides of the probes, so content scores are optimistic.")
        present = {name for clip in clips.values() for name in clip.labels}
        self.columns = [column_key(name) for name in label_column] or [
            name for name in CLASS_COLUMNS if name in present
        ]
        for name in self.columns:
            require(name in present, f"The data has no column {name!r}. {suggest(name, present)}")
        tasks = [task for task in _tasks(self.fit, self.test, self.columns, seed) if task[0] in probes]
        self.has_probes = any(fit and test for _, _, fit, test in tasks)
        self.notes += [
            f"{name} is left out: its labels are not on both sides." for name, _, a, b in tasks if bool(a) != bool(b)
        ]

    def probe(self, model: SpeechModel) -> dict[str, float]:
        if not self.has_probes:
            return {}
        states = range(model.encoder.config.num_hidden_layers + 1)
        store = FeatureStore(partial(InPyTorch(model).hidden_states, states), [*self.fit, *self.test])
        test = [clip for clip in self.test if clip in store]
        tested_sounds = {store.sounds[clip] for clip in test}
        fit = [clip for clip in self.fit if clip in store and store.sounds[clip] not in tested_sounds]
        scores = {}
        for name, run, own_fit, own_test in _tasks(fit, test, self.columns, self.seed):
            if name in self.chosen and len(own_fit) > 1 and own_test:
                with torch.random.fork_rng(devices=[]), torch.enable_grad():
                    torch.default_generator.manual_seed(self.seed)
                    scores.update(run(store, own_fit, own_test))
        return scores

    def run(
        self, names: Sequence[str], subjects: Sequence[Subject], teacher: Subject | None, device: torch.device
    ) -> list[Evaluation]:
        """Probes and the layers' similarity need a checkpoint; an export gets the rest."""
        if teacher is None and not self.has_probes and not any(subject.head for subject in subjects):
            raise UserError(
                "Nothing to measure: give --teacher, or data with labels (phones, text, speaker or a class column). "
                + " ".join(self.notes)
            )
        require(teacher is not None or not (self.layers or self.codebook), "--layers and --codebook need a --teacher.")
        timing = Timing(device)
        times = time_models(subjects, timing, timing.batches((clip.audio for clip in self.clips), TIMED_SECONDS))
        results: list[Evaluation] = []
        if isinstance(teacher, InPyTorch):
            teacher.model.to(device)
        for name, subject, seconds in zip(names, subjects, times):
            logger.info("Evaluating %s", name)
            result: Evaluation = {"model": name, **config_figures(subject.config), "seconds": seconds, "scores": {}}
            result["units"] = kept_units(subject.config)
            if isinstance(subject, InPyTorch):
                result.update(self._of_checkpoint(subject.model.to(device), teacher, device))
            result.update(self._quality(name, subject, teacher))
            if isinstance(subject, InPyTorch):
                subject.model.to("cpu")
            results.append(result)
        skipped = skipped_record({item for corpus in self.corpora for item in corpus.skipped()})
        for result in results:
            result["data"] = skipped
            result["notes"] = [*self.notes, *filter(None, [skipped_sentence(skipped)])]
        return results

    def _of_checkpoint(self, model: SpeechModel, teacher: Subject | None, device: torch.device) -> Evaluation:
        result: Evaluation = {**size_figures(model), "scores": self.probe(model)}
        if isinstance(teacher, InPyTorch):
            samples = (self._sample(corpus, device) for corpus in (self.unlabelled, self.corpora[0]))
            result["similarity"] = compare_with_teacher(model, teacher.model, *samples)
        return result

    def _quality(self, name: str, subject: Subject, teacher: Subject | None) -> Evaluation:
        result: Evaluation = {}
        evaluator = None if teacher is None else self._evaluator(teacher, subject)
        if evaluator is None and teacher is not None:
            self.notes.append(f"{name} and the teacher have no output in common, so no loss is given.")
        at_head = None
        if evaluator is not None:
            assessment = evaluator.assess(subject, keeps_states(name))
            result["quality"] = assessment.quality()
            criterion = assessment.comparisons[0].criterion
            decisions = assessment.comparisons[0].decisions
            if evaluator.teacher.head is not None:
                at_head = criterion
            if isinstance(criterion.measure, Transcripts):
                result["changed"] = most_changed([clip.name for clip in evaluator.clips], criterion.teachers, decisions)
        if subject.head is not None:
            if at_head is None:
                at_head = Evaluator(subject, self.clips).criteria[0]
                decisions = at_head.teachers
            result["task_scores"] = {key: pair["scores"][0] for key, pair in task_scores(at_head, [decisions]).items()}
        return result

    def _evaluator(self, teacher: Subject, student: Subject) -> Evaluator | None:
        """Evaluate at the heads if the two have the same kind, else at the hidden states that both can give."""
        kinds = [model.head and (model.head.task, model.head.size) for model in (teacher, student)]
        states: list[int] = []
        if self.layers or not kinds[0] or kinds[0] != kinds[1]:
            offered = [model.states for model in (teacher, student) if model.states is not None]
            states = (
                [state for state in offered[0] if state in offered[-1]]
                if offered
                else sorted({*partners(student.config, teacher.config)})
            )
            require(set(self.layers) <= set(states), f"--layers: both models give only the hidden states {states}.")
            has_final_norm = (
                not offered and teacher.config.do_stable_layer_norm and teacher.config.num_hidden_layers in states
            )
            states = self.layers or [*states, *[OUTPUT] * has_final_norm]
            if not states or (teacher.head and not isinstance(teacher, InPyTorch)):
                return None
            teacher = InPyTorch(replace(teacher.model, head=None)) if isinstance(teacher, InPyTorch) else teacher
        if tuple(states) not in self._evaluators:
            codebook = read_codebook(self.codebook, self.layers, teacher.config.hidden_size) if self.codebook else None
            other_audio = partial(self._sample, self.corpora[0])
            # Without evaluation data of their own, the evaluated clips are also those that a probe would learn from.
            labelled = first_seconds(self.fit, PROBE_SECONDS) if self.has_own_test and self.chosen else ()
            evaluator = Evaluator(teacher, self.clips, other_audio, states, codebook=codebook, probe_clips=labelled)
            self._evaluators[tuple(states)] = evaluator
        return self._evaluators[tuple(states)]

    def _sample(self, corpus: Corpus, device: torch.device | None = None) -> Iterator[Tensor]:
        return self._batches(corpus).sample(min(SIMILARITY_SECONDS, self.max_seconds), device)

    def _batches(self, corpus: Corpus) -> Batches:
        return Batches(corpus, cut_windows(corpus.lengths, 15.6), 16, seed=self.seed)
