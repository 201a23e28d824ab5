"""Open a command's audio, and keep the held-out audio apart from the training audio."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import processes
from ..data.batches import Batches, cut_windows, hold_out
from ..data.corpus import Corpus, open_corpora
from ..data.held_out import ENOUGH_OWNERS, HeldOut, set_aside, whole_clips
from ..data.overlap import shared_windows
from ..data.sources import DataOptions
from ..data.speakers import Speakers
from ..data.speech import Speech
from ..devices import pick_device
from ..log import logger
from ..modeling.configuration_compact import SAMPLING_RATE
from ..options import require
from ..training.arguments import DistillPruneArguments
from .config import CompressionConfig
from .run_folder import FORMAT_VERSION, RunState

CALIBRATION_BATCH_SECONDS = 16.0
# The most audio that is set aside, in seconds and as a share. A short run evaluates on less of it.
TEST_SECONDS = 1800.0
TEST_SHARE = 0.2
SHARE_OF_FEW_SPEAKERS = 1 / 3  # in a search, whose result hangs on an interval that only more speakers narrow
VALIDATION_SECONDS = 600.0
VALIDATION_SHARE = 0.05
STREAMED_HOURS_A_MINUTE = {"cpu": 0.1, "other": 0.4}
MIN_STREAMED_HOURS = 1.0


def open_speech(
    config: CompressionConfig,
    args: DistillPruneArguments,
    normalize: bool,
    validates: bool,
    searches: bool,
    stored: RunState,
) -> Speech:
    """Open `--data` and `--eval_data`, and split them into training and held-out audio.

    Args:
        validates: Whether a stage needs validation audio. Otherwise it trains on that too.
        searches: The budget is one in quality.
        stored: Of the run that is resumed, if any. It goes on with the audio that its format took.
    """
    assert config.data is not None
    version = stored.get("format", FORMAT_VERSION)
    names = config.dataset_config, config.dataset_split, config.audio_column
    options = DataOptions(*names, config.streaming, streaming_hours(config, stored), ignores_splits=version < 3)
    with processes.main_first():  # the others then find the index in the cache
        corpus, other = open_corpora(config.data, config.eval_data, options, config.eval_split)
    clip = min(args.max_clip_seconds, args.seconds_per_batch)
    speakers = Speakers.of(corpus)
    windows = cut_windows(corpus.lengths, clip)
    if other is not None:
        windows, test = _without(other, corpus, speakers, windows, has_begun=version < 3)
        words = "the evaluation data"
    elif version == 1:
        windows, held = hold_out(windows)
        test = HeldOut.of(corpus, held, speakers, False if speakers.names else None)
        words = "held-out audio"
    else:
        share = TEST_SHARE
        if searches and speakers.names and version >= 5:
            share = min(max(ENOUGH_OWNERS / len(speakers.names), TEST_SHARE), SHARE_OF_FEW_SPEAKERS)
        windows, test = set_aside(corpus, speakers, windows, TEST_SECONDS, share, args.seed)
        words = "held-out speakers" if test.unseen_speakers else "held-out audio"
    validation = test
    if validates:
        windows, validation = set_aside(corpus, speakers, windows, VALIDATION_SECONDS, VALIDATION_SHARE, args.seed + 1)
    skipped = list(corpus.skipped())
    logger.info(
        "Data: %.2f hours in %d entries%s.",
        corpus.seconds / 3600,
        len(corpus) - len(skipped),
        f"; {len(skipped)} skipped, such as {skipped[0][0]} ({skipped[0][1]})" if skipped else "",
    )
    batches = Batches(test.corpus, test.windows, min(args.seconds_per_batch, CALIBRATION_BATCH_SECONDS), normalize)
    words = "training audio" if test.is_learnt else words
    return Speech(corpus, speakers, windows, validation, test, batches, words, args.seed, args.device)


def _without(
    evaluation: Corpus, corpus: Corpus, known: Speakers, windows: np.ndarray, has_begun: bool
) -> tuple[np.ndarray, HeldOut]:
    """The training windows that hold none of the evaluation audio, and that audio's clips."""
    clips = whole_clips(evaluation.lengths)
    speakers = Speakers.of(evaluation)
    shared = shared_windows(corpus, windows, evaluation, clips)
    if shared.any() and not has_begun:
        require(
            not shared.all(),
            "All of --data is in the evaluation data too, and held-out audio is never trained on. "
            "Give other audio, or leave --eval_data out: some speakers of --data are then held out.",
        )
        minutes = windows[shared, 2].sum() / SAMPLING_RATE / 60
        logger.info("%.3g minutes of --data are in the evaluation data too, and are not learnt from.", minutes)
        windows = windows[~shared]
    unseen = None
    if speakers.names and known.names:
        one_each = windows[np.unique(known.ids[windows[:, 0]], return_index=True)[1], 0].tolist()
        unseen = not speakers.names & {str(corpus.entry(index).labels.get("speaker")).strip() for index in one_each}
    return windows, replace(HeldOut.of(evaluation, clips, speakers, unseen), is_learnt=has_begun and bool(shared.any()))


def streaming_hours(config: CompressionConfig, stored: RunState) -> float:
    """The hours of a stream that the time can use. A run that has begun keeps what it took."""
    most = DataOptions.streaming_hours
    if config.streaming_hours is not None:
        return config.streaming_hours
    if stored:
        return float(stored["settings"].get("streamed_hours", most))
    rate = STREAMED_HOURS_A_MINUTE["cpu" if pick_device(config.device).type == "cpu" else "other"]
    return most if config.max_minutes is None else min(max(rate * config.max_minutes, MIN_STREAMED_HOURS), most)
