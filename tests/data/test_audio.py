import av
import numpy as np
import pytest
import soundfile

from hf_speech_compress import UserError
from hf_speech_compress.data import audio
from hf_speech_compress.data.corpus import Corpus
from tests.support.models import write_clips


def sweep(rate, seconds=3):
    time = np.arange(rate * seconds) / rate
    return (0.4 * np.sin(2 * np.pi * (200 + 60 * time) * time)).astype("float32")


@pytest.mark.parametrize(
    ("name", "rate", "channels", "options"),
    [
        ("pcm.wav", 44_100, 2, {}),
        ("float.WAV", 16_000, 1, {"subtype": "FLOAT"}),
        ("phone.wav", 8000, 1, {"subtype": "ULAW"}),
        ("réunion [1] (a).flac", 22_050, 6, {}),
        ("a.mp3", 44_100, 2, {}),
        ("a.ogg", 32_000, 1, {}),
        ("a.opus", 48_000, 1, {"format": "OGG", "subtype": "OPUS"}),
        ("a.sph", 8000, 2, {"format": "NIST"}),
    ],
)
def test_a_window_of_any_format_is_that_part_of_the_signal(tmp_path, name, rate, channels, options):
    soundfile.write(tmp_path / name, np.stack([sweep(rate)] * channels, 1), rate, **options)
    corpus = Corpus(tmp_path)
    assert corpus.seconds == pytest.approx(3, abs=0.06)
    assert np.abs(corpus.read(0, 20_000, 8000) - sweep(16_000)[20_000:28_000]).mean() < 0.02


@pytest.mark.parametrize(("name", "codec"), [("a.m4a", "aac"), ("a.webm", "libopus")])
def test_containers_are_decoded(tmp_path, name, codec):
    with av.open(str(tmp_path / name), "w") as container:
        stream = container.add_stream(codec, 48_000, layout="mono")
        frame = av.AudioFrame.from_ndarray(sweep(48_000)[None], "flt", "mono")
        frame.sample_rate, frame.pts = 48_000, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    spectrum = np.abs(np.fft.rfft(audio.read(str(tmp_path / name), 28_000, 8000)))
    assert 2 * spectrum.argmax() == pytest.approx(440, abs=30)


def test_bad_files_are_named_and_resource_forks_ignored(tmp_path):
    write_clips(tmp_path, 6)
    (tmp_path / "._00.wav").write_bytes(b"\0\5\26\7")
    (tmp_path / "broken.wav").write_bytes(b"RIFF nonsense")
    soundfile.write(tmp_path / "short.wav", np.zeros(100), 16_000)
    soundfile.write(tmp_path / "nan.wav", np.full(16_000, np.nan), 16_000, "FLOAT")
    corpus = Corpus([*map(str, tmp_path.iterdir()), str(tmp_path / "gone.wav")])
    reasons = {name.rpartition("/")[2]: reason.split()[0] for name, reason in corpus.skipped()}
    assert reasons == {"broken.wav": "broken", "short.wav": "too", "nan.wav": "non-finite", "gone.wav": "missing"}


def test_mostly_bad_data_stops_with_the_reason(tmp_path):
    write_clips(tmp_path, 1)
    for number in range(3):
        (tmp_path / f"bad{number}.flac").write_text("not audio")
    with pytest.raises(UserError, match=r"3 of 4 audio entries cannot be used: 3 broken.*bad0"):
        Corpus(tmp_path)


def test_the_index_is_cached_until_a_file_changes(tmp_path, monkeypatch):
    first = Corpus(write_clips(tmp_path, 3))
    with monkeypatch.context() as patch:
        patch.setattr(audio, "facts", lambda *_: pytest.fail("a header was read again"))
        assert Corpus(tmp_path).lengths.tolist() == first.lengths.tolist()
    soundfile.write(tmp_path / "00.wav", np.zeros(5000), 16_000)
    assert Corpus(tmp_path).lengths[0] == 5000
