"""Files whose header does not give their length."""

import io

import av
import numpy as np
import pytest
import soundfile

from hf_speech_compress.data.corpus import Corpus
from tests.support.corpora import WAVE
from tests.support.media import encoded


def written(wave, **options):
    soundfile.write(file := io.BytesIO(), wave, 16_000, **options)
    return file.getvalue()


def with_data_size(size):
    content = written(WAVE, format="WAV")
    return content[:40] + size.to_bytes(4, "little") + content[44:]


NOISY_START = np.concatenate([np.random.default_rng(0).uniform(-0.5, 0.5, 16_000).astype("float32"), WAVE[16_000:]])
IRREGULAR = {
    "vbr.mp3": lambda: encoded(NOISY_START, "mp3", "libmp3lame", 44_100, True, flags="+qscale", global_quality="236"),
    "joined.mp3": lambda: encoded(WAVE[:80_000], "mp3", "libmp3lame") + encoded(WAVE[80_000:], "mp3", "libmp3lame"),
    "joined.opus": lambda: b"".join(encoded(part, "ogg", "libopus", 48_000) for part in np.split(WAVE, [80_000])),
    "joined.flac": lambda: b"".join(written(part, format="FLAC") for part in np.split(WAVE, [80_000])),
    "joined.wav": lambda: b"".join(written(part, format="WAV") for part in np.split(WAVE, [80_000])),
    "piped.flac": lambda: encoded(WAVE, "flac", "flac", piped=True),
    "piped.wav": lambda: encoded(WAVE, "wav", "pcm_s16le", piped=True),
    "piped.webm": lambda: encoded(WAVE, "webm", "libopus", 48_000, piped=True),
    "no-size.wav": lambda: with_data_size(0),
    "stale-size.wav": lambda: with_data_size(64_000),
    "gsm.wav": lambda: written(WAVE, format="WAV", subtype="GSM610"),
}


@pytest.mark.parametrize("name", IRREGULAR)
def test_the_length_is_that_of_a_full_decode(tmp_path, name):
    (tmp_path / name).write_bytes(IRREGULAR[name]())
    corpus = Corpus(tmp_path)
    assert corpus.seconds == pytest.approx(20, abs=0.2)
    late, around = corpus.read(0, 280_000, 16_000), WAVE[276_000:300_000]  # codecs delay the sound a little
    assert np.correlate(around, late).max() > 0.8 * np.square(late).sum() > 100


@pytest.mark.parametrize("name", ["tagged.aac", "latin.m4a"])
def test_tags_do_not_make_a_file_broken(tmp_path, name):
    with av.open(str(tmp_path / name), "w", options={"write_id3v2": "1"}, metadata_encoding="latin-1") as container:
        container.metadata["title"] = "café"
        stream = container.add_stream("aac", 16_000, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(WAVE[None]), "flt", "mono")
        frame.sample_rate, frame.pts = 16_000, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    assert b"caf\xe9" in (tmp_path / name).read_bytes() and Corpus(tmp_path).seconds == pytest.approx(20, abs=0.2)
