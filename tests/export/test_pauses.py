"""Where a long recording is cut."""

import json

import numpy as np
import pytest
import soundfile

from hf_speech_compress.transcription.pauses import next_cut
from tests.support.models import SHARED, needs_shared, voice

RATE = 16_000


def pause(seconds):
    return 1e-3 * np.random.default_rng(0).standard_normal(round(seconds * RATE))


@pytest.mark.parametrize("level", [1, 1e-4])
def test_the_cut_is_where_the_voice_changes_and_not_at_a_longer_pause_before(level):
    wave = np.concatenate([voice(4, 400, 1), pause(1), voice(4, 400, 2), pause(0.4), voice(4, 3000, 3)])
    assert next_cut(level * wave, must_cut=False) / RATE == pytest.approx(9.2, abs=0.1)


def test_one_voice_is_cut_only_if_it_must_be_and_then_at_a_long_pause_that_leaves_a_long_piece():
    parts = [voice(2, 400, 1), pause(1), voice(6, 400, 2), pause(0.8), voice(4, 400, 3), pause(0.4), voice(4, 400, 4)]
    wave = np.concatenate(parts)
    assert next_cut(wave, must_cut=False) is None
    assert next_cut(wave, must_cut=True) / RATE == pytest.approx(9.4, abs=0.1)


@pytest.mark.parametrize(("hertz", "is_pause"), [(200, False), (5000, False), (50, True)], ids=["vowel", "hiss", "hum"])
def test_a_soft_sound_of_speech_is_no_pause_but_hum_is(hertz, is_pause):
    soft = 0.2 * np.sin(2 * np.pi * hertz / RATE * np.arange(RATE // 2))
    wave = np.concatenate([voice(4, 400, 1), soft, voice(4, 400, 2)])
    assert (next_cut(wave, must_cut=True) is not None) == is_pause


@needs_shared
def test_real_speakers_in_turn_are_cut_apart():
    rows = list(map(json.loads, (SHARED / "speech/voices.jsonl").read_text().splitlines()))[-30:]
    waves = [soundfile.read(SHARED / "speech" / row["audio"], dtype="float32")[0] for row in rows]
    joined = np.concatenate(waves)
    cuts = [0]
    while len(joined) - cuts[-1] > 24 * RATE:
        cuts.append(cuts[-1] + next_cut(joined[cuts[-1] : cuts[-1] + 24 * RATE], must_cut=True))
    edges = np.cumsum([0, *map(len, waves[:-2])])
    is_near = np.abs(np.array(cuts)[:, None] - edges) < RATE
    assert is_near.any(0).mean() > 0.85 and is_near.any(1).mean() > 0.7
