from collections import Counter

import numpy as np
import pytest
import torch
from transformers import Wav2Vec2FeatureExtractor

from hf_speech_compress.data.batches import Batches, cut_shorter, cut_windows, hold_out, normalize
from hf_speech_compress.data.corpus import Corpus
from tests.support.models import assert_close, noise


def labelled(seconds):
    """Each clip is constant at its own number."""
    return Corpus([np.full(int(16_000 * each), number, "float32") for number, each in enumerate(seconds)])


def batches(corpus, seconds, **options):
    return Batches(corpus, cut_windows(corpus.lengths, min(seconds, 15.6)), seconds, **options)


def test_a_long_file_counts_by_its_length():
    source = batches(labelled([600, *[10] * 6]), 20)
    heard = Counter()
    for number in range(len(source)):
        for clip in source.load(number):
            heard[(clip[0] == 0 and "long") or "short"] += len(clip)
    assert heard["long"] / heard["short"] == pytest.approx(10, rel=0.1)


def test_one_second_commands_fill_a_batch():
    assert batches(labelled([1] * 32), 16).load(0).shape == (16, 16_000)


def test_no_batch_exceeds_its_seconds():
    source = batches(labelled(np.random.default_rng(0).uniform(0.3, 30, 60)), 12)
    assert max(source.load(number).numel() for number in range(len(source))) <= 12 * 16_000


@pytest.mark.parametrize("options", [{}, {"fixed": True}, {"repeats": 3}])
def test_ranks_get_different_batches(options):
    source = batches(labelled([2] * 24), 4, **options)
    assert all(source.number(position, 0, 2) != source.number(position, 1, 2) for position in range(400))


def test_an_epoch_visits_every_clip_once_and_the_next_differs():
    source = batches(labelled([2] * 24), 4)
    first, second = ([int(c[0]) for n in range(start, start + 12) for c in source.load(n)] for start in (0, 12))
    assert sorted(first) == sorted(second) == list(range(24)) and first != second


def test_held_out_recordings_are_not_trained_on():
    training, held = hold_out(cut_windows(labelled([9] * 50).lengths, 4))
    assert len(held) and not set(training[:, 0]) & set(held[:, 0])


def test_normalisation_equals_the_extractors_and_silence_stays_finite():
    audio = noise(1, 4000) + 0.3
    wanted = Wav2Vec2FeatureExtractor()(audio[0].numpy(), sampling_rate=16_000, return_tensors="pt").input_values
    assert_close(normalize(audio), wanted)
    assert normalize(torch.zeros(1, 4000)).isfinite().all()


def test_shorter_windows_cover_the_same_audio():
    windows = np.array([[3, 160_000, 144_000], [5, 0, 32_000]])
    wanted = [[3, 160_000, 48_000], [3, 208_000, 48_000], [3, 256_000, 48_000], [5, 0, 32_000]]
    assert cut_shorter(windows, 4).tolist() == wanted
