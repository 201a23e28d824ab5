"""Videos, calls, damaged files and pipes: whatever FFmpeg plays is read, at the times that a player shows."""

import io

import av
import numpy as np
import pytest
import soundfile

from hf_speech_compress.data import audio, decoding
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.data.decoding import BadAudio
from tests.support.media import Pipe, encoded, frame_of

SECONDS = 12
SCALE = np.concatenate([0.3 * np.sin(2 * np.pi * (300 + 100 * n) * np.arange(16_000) / 16_000) for n in range(SECONDS)])
NOTES = list(range(SECONDS))


def decoded(source):
    """The samples, and the notes on damage."""
    notes = []
    return audio.joined(map(audio.mono, audio.blocks(audio.as_audio(source, None), notes.append))), notes


def scale_of(wave):
    """For each second, which note of the scale sounds in its middle; None for silence."""
    middles = [wave[start + 4800 : start + 11_200] for start in range(0, len(wave) - 11_200, 16_000)]
    return [
        round((2.5 * np.abs(np.fft.rfft(part)).argmax() - 300) / 100) if part.std() > 0.02 else None for part in middles
    ]


CONTAINERS = {
    "a.mkv": ("matroska", "aac", 44_100),
    "a.webm": ("webm", "libopus", 48_000),
    "a.mov": ("mov", "aac", 16_000),
    "a.m4v": ("mp4", "aac", 22_050),
    "a.m4b": ("ipod", "aac", 16_000),
    "a.3gp": ("3gp", "aac", 16_000),
    "a.ts": ("mpegts", "mp2", 32_000),
    "a.avi": ("avi", "libmp3lame", 44_100),
    "a.flv": ("flv", "aac", 44_100),
    "a.mp3": ("mp3", "libmp3lame", 44_100),
    "a.opus": ("ogg", "libopus", 48_000),
    "a.flac": ("flac", "flac", 44_100),
    "a.wav": ("wav", "pcm_mulaw", 8000),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_folder_of_any_container_is_read_and_a_crop_is_that_part_of_the_whole(tmp_path, name):
    (tmp_path / name).write_bytes(encoded(SCALE, *CONTAINERS[name]))
    (whole, notes), corpus = decoded(tmp_path / name), Corpus(tmp_path)
    assert scale_of(whole) == NOTES and not notes and abs(corpus.lengths[0] - len(whole)) < 1600
    assert np.array_equal(corpus.read(0, 0, 150_000), whole[:150_000])
    assert np.abs(corpus.read(0, 130_001, 20_000) - whole[130_001:150_001]).max() < 2e-3


def test_a_late_crop_decodes_only_its_own_frames(tmp_path, monkeypatch):
    (tmp_path / "a.mp3").write_bytes(encoded(np.tile(SCALE, 5), "mp3", "libmp3lame"))
    corpus, sizes, as_array = Corpus(tmp_path), [], decoding._as_array
    monkeypatch.setattr(decoding, "_as_array", lambda frame: sizes.append(frame.samples) or as_array(frame))
    assert scale_of(corpus.read(0, 50 * 16_000, 32_000)) == [2, 3] and sum(sizes) <= 4 * 16_000


@pytest.mark.parametrize("name", ["a.mkv", "a.webm", "a.m4v"])
def test_a_gap_in_the_time_stamps_is_silence(tmp_path, name):
    (tmp_path / name).write_bytes(encoded(SCALE, *CONTAINERS[name], gap=(5, 2)))
    wave, notes = decoded(tmp_path / name)
    assert scale_of(wave) == [*NOTES[:5], None, None, *NOTES[5:]] and "gap at 5" in notes[0]
    assert np.array_equal(Corpus(tmp_path).read(0, 160_000, 32_000), wave[160_000:192_000])


@pytest.mark.parametrize(
    ("kind", "muxing"), [("adts", {}), ("ipod", {"movflags": "frag_keyframe", "frag_duration": "1000000"})]
)
def test_a_file_that_is_cut_off_gives_what_it_has_and_a_note(kind, muxing):
    content = encoded(SCALE, kind, "aac", muxing=muxing)
    wave, notes = decoded(content[: len(content) * 9 // 10])
    assert scale_of(wave)[:10] == NOTES[:10] and "cut off" in notes[0]


@pytest.mark.parametrize(
    ("kind", "codec"), [("matroska", "aac"), ("adts", "aac"), ("flac", "flac"), ("ogg", "libopus")]
)
def test_damage_costs_only_the_damaged_part(kind, codec):
    content = bytearray(encoded(SCALE, kind, codec, 48_000, muxing={"cluster_time_limit": "1000"}))
    content[len(content) // 2 : len(content) // 2 + 600] = bytes(600)
    wave, notes = decoded(content)
    assert len(set(scale_of(wave)) & set(NOTES)) >= SECONDS - 2 and scale_of(wave)[-1] == NOTES[-1] and notes


@pytest.mark.parametrize(("name", "kind", "codec"), [("a.mp3", "mp3", "libmp3lame"), ("a.aac", "adts", "aac")])
def test_the_rate_and_the_channels_may_change_inside_a_file(tmp_path, name, kind, codec):
    first, second = SCALE[:96_000], np.stack([SCALE[96_000:]] * 2, 1)
    (tmp_path / name).write_bytes(
        encoded(first, kind, codec, 44_100, True) + encoded(second, kind, codec, 22_050, True)
    )
    assert scale_of(decoded(tmp_path / name)[0]) == NOTES == scale_of(Corpus(tmp_path).read(0))


def test_the_default_track_is_the_one_that_is_read():
    with av.open(file := io.BytesIO(), "w", format="matroska") as container:
        tracks = [container.add_stream("flac", 16_000, layout="mono") for _ in range(2)]
        tracks[1].disposition = av.stream.Disposition.default.value
        for track, wave in zip(tracks, (SCALE[::-1], SCALE)):
            container.mux([*track.encode(frame_of(wave)), *track.encode(None)])
    assert scale_of(decoded(file.getvalue())[0]) == NOTES


def test_blocks_come_one_by_one_from_a_pipe_and_the_callers_file_stays_usable():
    pipe = Pipe(encoded(np.tile(SCALE, 20), "wav", "pcm_s16le"))
    assert len(next(audio.blocks(pipe))) == 16_000 and len(pipe.content) > 1e6
    file = io.BytesIO(encoded(SCALE, "flac", "flac"))
    assert scale_of(decoded(file)[0]) == NOTES and file.seek(0) == 0 and file.read(4) == b"fLaC"


@pytest.mark.parametrize(
    "given",
    [
        (2**15 * SCALE).astype(int).tolist(),
        (2**15 * SCALE).astype("int32"),
        (2**15 * SCALE).astype("int64"),
        (2**31 * SCALE).astype("int32"),
        {"array": SCALE[::2], "sample_rate": 8000},
        {"raw": np.stack([SCALE[::2]] * 3), "sampling_rate": 8000},
    ],
    ids=range(6),
)
def test_samples_in_memory_keep_their_level_and_their_rate(given):
    wave = decoded(given)[0]
    assert scale_of(wave) == NOTES and wave.std() == pytest.approx(SCALE.std(), rel=0.02) and len(wave) == len(SCALE)


def test_a_name_is_taken_as_it_is_given(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, wave in ((" a.wav", SCALE), ("a.wav", SCALE[::-1]), ("concat:a.wav", SCALE)):
        soundfile.write(tmp_path / name, wave, 16_000)
    assert scale_of(decoded(" a.wav")[0]) == NOTES == scale_of(decoded("concat:a.wav")[0])


@pytest.mark.parametrize(
    "text",
    ["ffconcat version 1.0\nfile a.wav\n", "#EXTM3U\n#EXT-X-TARGETDURATION:12\n#EXTINF:12,\na.wav\n#EXT-X-ENDLIST\n"],
)
def test_a_playlist_never_opens_another_file(tmp_path, text):
    soundfile.write(tmp_path / "a.wav", SCALE, 16_000)
    (tmp_path / "list.m3u8").write_text(text)
    with pytest.raises(BadAudio, match="broken"):
        decoded(tmp_path / "list.m3u8")
