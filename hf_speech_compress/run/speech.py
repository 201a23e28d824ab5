"""Opening a request's audio, and setting some of it aside."""

from __future__ import annotations

from .. import processes
from ..data.batches import Batches, cut_windows, hold_out
from ..data.corpus import Corpus, open_corpora
from ..data.held_out import HeldOut, set_aside, whole_clips
from ..data.overlap import shared_share
from ..data.speakers import Speakers
from ..data.speech import Speech
from ..log import logger
from ..training.arguments import DistillPruneArguments
from .request import Request

CALIBRATION_BATCH_SECONDS = 16.0
TEST_SECONDS, TEST_SHARE = 1800.0, 0.2  # set aside at most; a short run judges on less of it
VALIDATION_SECONDS, VALIDATION_SHARE = 600.0, 0.05


def open_speech(request: Request, args: DistillPruneArguments, normalize: bool, validates: bool) -> Speech:
    """Args:
    validates: Whether a stage needs validation audio. Otherwise it trains on that too.
    """
    with processes.main_first():  # the others then find the index in the cache
        corpus, other = open_corpora(request.data, request.eval_data, request.data_options, request.eval_split)
    clip, speakers = min(args.max_clip_seconds, args.seconds_per_batch), Speakers.of(corpus)
    windows = everything = cut_windows(corpus.lengths, clip)
    if other is not None:
        test, words = _evaluation_clips(corpus, speakers, other)
    else:
        windows, test = set_aside(corpus, speakers, windows, TEST_SECONDS, TEST_SHARE, args.seed)
        if any((target.folder.stored_state() or {}).get("format") == 1 for target in request.targets):
            windows, held = hold_out(everything)
            test = HeldOut.of(corpus, held, speakers, False if speakers.names else None)
        words = "held-out speakers" if test.unseen_speakers else "held-out audio"
        words = "training audio" if len(windows) == len(everything) else words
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
    return Speech(corpus, speakers, windows, validation, test, batches, words, args.seed, args.device)


def _evaluation_clips(training: Corpus, known: Speakers, evaluation: Corpus) -> tuple[HeldOut, str]:
    share, speakers = shared_share(training, evaluation), Speakers.of(evaluation)
    unseen = not (share or speakers.names & known.names) if speakers.names and known.names else None
    clips = HeldOut.of(evaluation, whole_clips(evaluation.lengths), speakers, unseen)
    if not share:
        return clips, "the evaluation data"
    logger.warning("Warning: %.3g%% of the evaluation data is also training audio.", 100 * share)
    return (
        clips,
        "training audio" if share > 0.995 else f"evaluation data, {100 * share:.3g}% of which is training audio",
    )
