"""From an export to text, words with times and subtitles."""

import json
import os
import re
import sys
from importlib.util import find_spec

import jiwer
import numpy as np
import onnx
import pytest
import soundfile
import soxr
import torch
import transformers

from hf_speech_compress import Transcriber, UserError
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data import audio as decoding
from hf_speech_compress.data.audio import Samples
from hf_speech_compress.deploy import export, graph
from hf_speech_compress.deploy.exported import Exported
from hf_speech_compress.transcription.formats import formatted
from hf_speech_compress.transcription.pieces import Token, as_words, tokens_of
from hf_speech_compress.transcription.recogniser import Recogniser
from tests.support.models import ROOT, ctc_processor, noise, run_python, stock_model, tones

LETTERS = "abcd"


@pytest.fixture(scope="module")
def run_folder(tmp_path_factory):
    """A checkpoint with its export beside it."""
    folder = tmp_path_factory.mktemp("asr")
    model = stock_model("Wav2Vec2", task="ForCTC", vocab_size=8, num_hidden_layers=1, hidden_size=64)
    model.lm_head.bias.data[1:3] = torch.tensor([-100, 0.6])  # no <unk>, and short words
    model.save_pretrained(folder)
    ctc_processor(folder)
    export.export_model(load_model(folder), folder / "export", [])
    return folder


def stock_text(folder, wave):
    return " ".join(transformers.pipeline("automatic-speech-recognition", str(folder))(wave)["text"].split())


def test_an_export_a_folder_a_checkpoint_and_a_hub_id_give_the_stock_pipelines_text(run_folder, hub, tmp_path):
    wave = tones(3)
    load_model(run_folder).save(tmp_path / "alone")
    hub.add("tester/asr", run_folder)
    models = (run_folder / "export", run_folder / "export/model.onnx", run_folder, tmp_path / "alone", "tester/asr")
    assert {Transcriber(model)(wave)["text"] for model in models} == {stock_text(run_folder, wave)} != {""}
    assert "export/model.onnx" in hub.downloads and "model.safetensors" not in hub.downloads


def test_any_rate_and_channels_go_through_the_decoder(run_folder, tmp_path):
    wide = np.stack([soxr.resample(tones(3), 16_000, 44_100)] * 2, 1)
    soundfile.write(tmp_path / "a.flac", wide, 44_100, "PCM_24")
    wanted, transcriber = stock_text(run_folder, soxr.resample(wide[:, 0], 44_100, 16_000)), Transcriber(run_folder)
    forms = [
        tmp_path / "a.flac",
        (tmp_path / "a.flac").read_bytes(),
        (wide, 44_100),
        {"array": wide, "sampling_rate": 44_100},
    ]
    assert {found["text"] for found in transcriber(forms)} == {wanted} == {transcriber(tmp_path)[0]["text"]}


def test_a_broken_file_is_named_and_the_rest_go_on(cli, run_folder, clips, tmp_path):
    (tmp_path / "bad.wav").write_text("no audio")
    names = [clips / "05.wav", tmp_path / "bad.wav", clips / "01.wav"]
    code, output, error = cli("transcribe", run_folder, *names, "--format", "jsonl")
    rows = list(map(json.loads, output.splitlines()))
    assert code == 2 and "bad.wav: broken" in error and [row["audio"] for row in rows] == list(map(str, names[::2]))
    assert all(row["text"] == " ".join(word["word"] for word in row["words"]) for row in rows)
    assert cli("transcribe", run_folder, names[0])[1] == f"{rows[0]['text']}\n"


def test_subtitles_get_a_file_each_and_replace_none(cli, run_folder, clips, tmp_path):
    assert "--output_dir" in cli("transcribe", run_folder, clips, "--format", "srt")[2]
    command = ["transcribe", run_folder, clips, "--format", "srt", "--output_dir", tmp_path]
    assert cli(*command)[0] == 0 and len(list(tmp_path.glob("*.srt"))) == 12
    assert re.match(r"1\n00:00:00,\d{3} --> 00:00:0\d,\d{3}\n\w", (tmp_path / "00.srt").read_text())
    assert "nothing is overwritten" in cli(*command)[2]


def test_cues_end_at_pauses_and_text_stays_text():
    words = [("a<b", 0.5, 1.0), ("&", 1.1, 1.2), ("c", 3601.0, 3601.25)]
    transcript = {"text": "a<b & c", "words": [dict(zip(("word", "start", "end"), own)) for own in words]}
    assert formatted(transcript, "vtt") == (
        "WEBVTT\n\n00:00:00.500 --> 00:00:01.200\na&lt;b &amp;\n\n01:00:01.000 --> 01:00:01.250\nc\n\n"
    )


def test_a_script_without_spaces_has_times_for_each_character():
    text, words = as_words(Token(own, 320 * n, 320 * n + 320, False) for n, own in enumerate("你好ok"))
    assert text == "你好ok" and [word["word"] for word in words] == ["你", "好", "ok"]


@pytest.mark.parametrize("silence", [np.zeros(40_000, "f4"), np.full(100, 0.1, "f4"), 2e-4 * noise(900_000).numpy()])
def test_silence_gives_no_text(run_folder, silence):
    assert Transcriber(run_folder)(silence) == {"audio": None, "text": "", "words": []}


@pytest.mark.parametrize("seed", range(5))
def test_no_word_is_lost_or_doubled_at_a_seam(seed):
    """The audio spells its tokens. Each piece times them up to a frame apart, and garbles its own two ends."""
    random, frames, words = np.random.default_rng(seed), [0] * 20, []
    while len(frames) < 9000:
        words.append(("".join(random.choice(list(LETTERS), random.integers(1, 7))), len(frames) / 50))
        frames += [token for letter in words[-1][0] for token in (2 + LETTERS.index(letter), 0, 0)]
        pause = [0] * int(random.choice([2, 4, 9, 500], p=[0.5, 0.3, 0.19, 0.01]))
        pause[random.integers(len(pause))] = 1
        frames += pause
    wave = np.repeat([*frames, *[0] * 20], 320) / 10 + np.resize([0.01, -0.01], 320 * (len(frames) + 20))
    lengths = []

    def logits(piece):
        best = np.roll(np.round(10 * piece[: len(piece) // 320 * 320].reshape(-1, 320).mean(1)), random.integers(-1, 2))
        lengths.append(len(piece))
        best[: 15 * (len(lengths) > 1)] = 2
        best[len(best) - 15 * (len(piece) == lengths[0]) :] = 3
        return np.eye(6)[best.astype(int)]

    recogniser = Recogniser(logits, ["<blk>", "\u2581", *LETTERS], 320, 400, False)
    found = as_words(tokens_of(recogniser, Samples(wave.astype("f4")), ""))[1]
    assert [word["word"] for word in found] == [word for word, _ in words]
    assert [word["start"] for word in found] == pytest.approx([start for _, start in words], abs=0.021)
    assert max(lengths) <= 24 * 16_000 and sum(lengths) < 1.45 * len(wave)


def test_a_long_recording_is_heard_one_utterance_at_a_time_at_any_level():
    """A breath of 0.3 s is no pause, and a soft voice between two loud ones is no silence."""
    utterances = [
        level * np.concatenate([np.zeros(6400), tones(seconds), np.zeros(4800), tones(2), np.zeros(6400)])
        for level, seconds in zip([1, 0.03, 1, 0.3, 1], [3, 8, 5, 12, 4])
    ]
    lengths = []

    def logits(piece):
        lengths.append(len(piece))
        return np.eye(6)[np.full(len(piece) // 320, 2)]

    wave = np.concatenate(utterances) + 1e-3 * noise(sum(map(len, utterances))).numpy()
    words = as_words(tokens_of(Recogniser(logits, ["<blk>", "\u2581", *LETTERS], 320, 400, False), Samples(wave), ""))[
        1
    ]
    assert lengths == pytest.approx(list(map(len, utterances)), abs=1000) and len(words) == len(utterances)


def test_the_pieces_of_a_resampled_file_are_the_whole_of_it_and_little_is_decoded_twice(tmp_path, monkeypatch):
    wide = np.concatenate([np.append(tones(4, seed, 44_100), np.zeros(30_000, "f4")) for seed in range(14)])
    soundfile.write(tmp_path / "a.flac", wide, 44_100, "PCM_24")
    pieces, decoded, read = [], [], decoding.read
    monkeypatch.setattr(decoding, "read", lambda *where: decoded.append(where[2]) or read(*where))

    def logits(piece):
        pieces.append(piece)
        return np.eye(6)[np.full(len(piece) // 320, 2)]

    list(tokens_of(Recogniser(logits, ["<blk>", "\u2581", *LETTERS], 320, 400, False), str(tmp_path / "a.flac"), ""))
    wanted = soxr.resample(wide, 44_100, 16_000)
    assert len(pieces) == 14 and sum(decoded) < 1.2 * len(wanted)
    assert np.abs(np.concatenate(pieces) - wanted).max() < 1e-5


def test_an_export_needs_neither_torch_nor_transformers_and_loads_in_silence(run_folder, clips):
    program = (
        "import sys; sys.modules.update(torch=None, transformers=None, rich=None, scipy=None, psutil=None, yaml=None);"
        "from hf_speech_compress.cli.main import main; main(sys.argv[1:]);"
        "import onnxruntime; onnxruntime.InferenceSession(sys.argv[2] + '/export/model.onnx')"
    )
    done = run_python("-c", program, "transcribe", run_folder, clips / "00.wav", env={"PYTHONPATH": str(ROOT)})
    assert done.stdout.strip() == stock_text(run_folder, soundfile.read(clips / "00.wav")[0]) and not done.stderr


@pytest.mark.skipif("SERVER_PYTHON" not in os.environ, reason="needs an environment with the docs' install line")
def test_the_docs_install_line_is_enough(run_folder, clips, tmp_path):
    arguments = ["-m", "hf_speech_compress", "transcribe", run_folder, clips / "00.wav"]
    done = run_python(*arguments, python=os.environ["SERVER_PYTHON"], cwd=tmp_path)
    assert done.stdout.strip() == stock_text(run_folder, soundfile.read(clips / "00.wav")[0])


def test_the_file_explains_itself(run_folder):
    found = {each.key: each.value for each in onnx.load(run_folder / "export/model.onnx").metadata_props}
    assert found == {
        "sample_rate": "16000",
        "frame_seconds": "0.02",
        "least_samples": "400",
        "normalize": "1",
        "blank_id": "0",
    }


def test_sherpa_onnx_loads_an_int8_file(run_folder, tmp_path, monkeypatch):
    sherpa = pytest.importorskip("sherpa_onnx")
    monkeypatch.setattr("hf_speech_compress.deploy.quantise.is_tolerable", lambda *_: True)
    monkeypatch.setattr("hf_speech_compress.deploy.quantise.ALLOWED_DIVERGENCES", [1e3])
    speech = [torch.from_numpy(tones(2, seed))[None] for seed in range(6)]
    assert export.export_model(load_model(run_folder), tmp_path, speech, quantise=True)["precision"] == "int8"
    recogniser = sherpa.OfflineRecognizer.from_omnilingual_asr_ctc(
        str(tmp_path / "model.onnx"), str(tmp_path / "tokens.txt")
    )
    stream = recogniser.create_stream()
    stream.accept_waveform(16_000, tones(1))
    recogniser.decode_stream(stream)
    assert jiwer.cer(Transcriber(tmp_path)(tones(1))["text"], " ".join(stream.result.text.split())) < 0.2


def test_a_model_without_a_ctc_head_is_refused(teacher):
    with pytest.raises(UserError, match="takes a CTC head and a tokenizer"):
        Transcriber(teacher)


@pytest.mark.parametrize(("runtime", "int8"), [("onnx", False), ("onnx", True), ("openvino", False)])
def test_a_model_past_one_file_keeps_its_weights_beside_it(
    cli, run_folder, clips, tmp_path, monkeypatch, runtime, int8
):
    if runtime == "openvino" and "openvino" not in sys.modules and find_spec("openvino") is None:
        pytest.skip("needs the openvino extra")
    monkeypatch.setattr(graph, "MAX_PARAMETERS_IN_ONE_FILE", 1000)
    monkeypatch.setattr("hf_speech_compress.deploy.quantise.is_tolerable", lambda *_: True)
    monkeypatch.setattr("hf_speech_compress.deploy.quantise.ALLOWED_DIVERGENCES", [1e3])
    flags = ["--runtime", runtime, *["--int8", "--data", clips] * int8]
    assert cli("export", run_folder, "--output_dir", tmp_path / "made", *flags)[0] == 0
    moved, audio = (tmp_path / "made").rename(tmp_path / "moved"), noise(1, 9000)
    assert (moved / "model.onnx.data").is_file() == (runtime == "onnx") and not (moved / "weights").exists()
    assert json.loads((moved / "export_report.json").read_text())["precision"] == ("int8" if int8 else "fp32")
    wanted = transformers.AutoModelForCTC.from_pretrained(run_folder)(audio).logits
    assert torch.cosine_similarity(Exported.open(moved).run(audio)["logits"], wanted, -1).min() > 0.99
    assert Transcriber(moved)(tones(1))["text"]
