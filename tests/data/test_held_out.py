import numpy as np
import pytest

from hf_speech_compress import CompressionConfig, DistillPruneArguments
from hf_speech_compress.data.augment import degrade
from hf_speech_compress.data.batches import cut_windows
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.data.held_out import set_aside
from hf_speech_compress.data.speakers import Speakers, balanced, spread
from hf_speech_compress.pipeline.speech import open_speech
from tests.support.models import tones, write_clips, write_lines


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return sorted(write_clips(tmp_path_factory.mktemp("many"), 60, 1.0).iterdir())


def corpus_of(tmp_path, rows):
    corpus = Corpus(write_lines(tmp_path / "all.jsonl", rows))
    return corpus, Speakers.of(corpus), cut_windows(corpus.lengths, 0.6)


@pytest.mark.parametrize(("searches", "version", "speakers"), [(True, 5, 6), (False, 5, 4), (True, 4, 4)])
def test_a_new_search_holds_out_a_third_of_few_speakers(files, tmp_path, searches, version, speakers):
    data = write_lines(tmp_path / "all.jsonl", [{"audio": str(f), "speaker": n // 3} for n, f in enumerate(files)])
    config = CompressionConfig.from_keywords(teacher="t", data=data, output_dir=tmp_path)
    args = DistillPruneArguments(str(tmp_path), use_cpu=True)
    speech = open_speech(config, args, False, False, searches, {"format": version, "settings": {}})
    assert len(set(speech.test.owners)) == speakers


@pytest.mark.parametrize("seed", range(3))
def test_whole_speakers_are_held_out_as_whole_clips(files, tmp_path, seed):
    corpus, speakers, windows = corpus_of(tmp_path, [{"audio": str(f), "speaker": n % 20} for n, f in enumerate(files)])
    left, held = set_aside(corpus, speakers, windows, 1000, 0.2, seed)
    judged = {int(clip.labels["speaker"]) for clip in held}
    assert len(judged) >= 3 and held.unseen_speakers and not judged & set(left[:, 0] % 20)
    assert len(held.windows) == 3 * len(judged) and len(left) == 2 * (60 - len(held.windows))


def test_without_speakers_the_segments_of_a_recording_stay_together(files, tmp_path):
    rows = [{"audio": str(file), "start": start, "end": start + 0.5} for file in files[:20] for start in (0, 0.5)]
    corpus, speakers, windows = corpus_of(tmp_path, rows)
    left, held = set_aside(corpus, speakers, windows, 1000, 0.2, 0)
    assert held.unseen_speakers is None and len(held.windows) == 8
    assert not set(held.windows[:, 0] // 2) & set(left[:, 0] // 2)


def test_one_long_recording_gives_some_of_its_windows():
    corpus = Corpus([tones(30)])
    left, held = set_aside(corpus, Speakers.of(corpus), cut_windows(corpus.lengths, 2), 1000, 0.2, 0)
    assert (len(left), len(held.windows)) == (12, 3) and not set(left[:, 1]) & set(held.windows[:, 1])


def test_a_sample_hears_every_speaker_before_it_hears_one_twice(files, tmp_path):
    _, speakers, windows = corpus_of(tmp_path, [{"audio": str(f), "speaker": min(n, 9)} for n, f in enumerate(files)])
    assert sorted(np.minimum(spread(windows, speakers, 1e9, 0)[:10, 0], 9)) == list(range(10))
    assert np.bincount(balanced(windows, speakers)[:, 0])[[0, 30]].tolist() == [8, 2]


def test_harder_speech_keeps_its_length_and_level_and_silence_stays_finite():
    wave = tones(1.3)
    changed = np.stack([degrade(wave, np.random.default_rng(seed)) for seed in range(20)])
    assert changed.shape[1] == len(wave) and np.allclose(np.square(changed).mean(1), np.square(wave).mean(), rtol=1e-3)
    assert (np.abs(changed - wave).max(1) > 0.01).sum() > 15
    assert all(np.isfinite(degrade(0 * wave, np.random.default_rng(seed))).all() for seed in range(20))
