"""From an export to text, words with times and subtitles."""

import json
import os
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from itertools import groupby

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
from hf_speech_compress.deploy import export, graph
from hf_speech_compress.deploy.exported import Exported
from hf_speech_compress.deploy.runtimes import open_runtime
from hf_speech_compress.transcription.exports import _beside_its_weights
from hf_speech_compress.transcription.formats import formatted
from hf_speech_compress.transcription.loaded import LoadedModel
from hf_speech_compress.transcription.pieces import Pieces
from hf_speech_compress.transcription.words import Span, Vocabulary, frame_margins, join_words, text_of
from tests.support.models import (
    QUICK_TO_TRACE,
    ROOT,
    ctc_processor,
    noise,
    run_python,
    stock_model,
    tones,
    voice,
    write_lines,
)

pytestmark = pytest.mark.usefixtures("shared_traces")
LETTERS = "abcd"


@pytest.fixture(scope="module")
def run_folder(tmp_path_factory, shared_traces):
    """A checkpoint with its export beside it."""
    folder = tmp_path_factory.mktemp("asr")
    model = stock_model("Wav2Vec2", task="ForCTC", vocab_size=8, hidden_size=64, **QUICK_TO_TRACE)
    model.lm_head.bias.data[1:3] = torch.tensor([-100, 0.6])  # no <unk>, and short words
    model.save_pretrained(folder)
    ctc_processor(folder)
    export.export_model(load_model(folder), folder / "export", [])
    return folder


def words_of(logits, wave):
    """What a model with these logits makes of a recording that comes a second at a time."""
    pieces = Pieces(LoadedModel(logits, 320, 400, False, Vocabulary(["<blk>", "\u2581", *LETTERS])))
    for start in range(0, len(wave), 16_000):
        pieces.hear(wave[start : start + 16_000].astype("f4"))
    return join_words(pieces.finish(), pieces.vocabulary)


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
    transcriber = Transcriber(run_folder)
    forms = [
        tmp_path / "a.flac",
        (tmp_path / "a.flac").read_bytes(),
        (wide, 44_100),
        {"array": wide, "sampling_rate": 44_100},
    ]
    (text,) = {found["text"] for found in [*transcriber(forms), *transcriber(tmp_path)]}
    assert jiwer.cer(stock_text(run_folder, soxr.resample(wide[:, 0], 44_100, 16_000)), text) < 0.2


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
    (tmp_path / "00.srt").write_text("edited")
    (tmp_path / "05.srt").unlink()  # as after a stop
    code, _, error = cli(*command)
    assert code == 0 and "11 of 12" in error and (tmp_path / "00.srt").read_text() == "edited"
    assert (tmp_path / "05.srt").is_file()


def test_nothing_is_written_outside_the_output_folder_and_odd_names_end_no_batch(
    cli, run_folder, clips, tmp_path, monkeypatch
):
    names = ["a.wav", "a.flac", "../calls/b.wav", f"{'x' * 246}.wav", f"{'y' * 251}.wav"]
    for folder in ("here", "calls"):
        (tmp_path / folder).mkdir()
    monkeypatch.chdir(tmp_path / "here")
    for name in names:
        shutil.copy(clips / "00.wav", name)
    code, _, error = cli("transcribe", run_folder, *reversed(names), "--output_dir", "text", "--format", "jsonl")
    written = {file.relative_to(tmp_path / "here/text").as_posix() for file in tmp_path.rglob("*.jsonl")}
    assert written == {"here/a.wav.jsonl", "here/a.flac.jsonl", "calls/b.jsonl", f"here/{'x' * 246}.jsonl"}
    assert code == 2 and "yyy.jsonl cannot be written" in error


def test_a_bad_item_of_a_list_is_named_and_the_others_go_on(run_folder):
    first, bad, last = Transcriber(run_folder)([tones(1), b"no audio", tones(1)])
    assert first == last and first["text"] and bad["error"].startswith("Item 1: broken")


def test_a_manifest_gives_each_clips_errors_and_the_total(cli, run_folder, clips, tmp_path):
    heard = Transcriber(run_folder)(clips / "00.wav")["text"]
    rows = [{"audio": str(clips / "00.wav"), "text": f"{heard.lower()}, bad 42!"}, {"audio": "gone.wav", "text": "A"}]
    rows += [{"audio": str(clips / "01.wav"), "offset": 0.5, "duration": 1.0}]
    code, output, error = cli("transcribe", run_folder, write_lines(tmp_path / "a.jsonl", rows), "--format", "jsonl")
    scored, cut = map(json.loads, output.splitlines())
    assert (scored["reference"], scored["word_errors"]) == (rows[0]["text"], 2) and "reference" not in cut
    assert cut["text"] == stock_text(run_folder, soundfile.read(clips / "01.wav")[0][8000:24_000])
    assert code == 2 and "gone.wav: missing" in error and f"2 errors in {len(heard.split()) + 2} words" in error


def test_each_channel_of_a_call_has_its_own_line(cli, run_folder, tmp_path):
    sides = [tones(2, 1), tones(2, 2)]
    soundfile.write(tmp_path / "call.wav", np.stack(sides, 1), 16_000, "FLOAT")
    output = cli("transcribe", run_folder, tmp_path / "call.wav", "--per_channel", "--format", "jsonl")[1]
    found = [(row["channel"], row["text"]) for row in map(json.loads, output.splitlines())]
    assert found == [(channel, stock_text(run_folder, side)) for channel, side in enumerate(sides)]


@pytest.mark.parametrize("runtime", ["onnx", "openvino", "pytorch"])
def test_callers_in_many_threads_each_get_their_own_text(run_folder, tmp_path, runtime):
    if runtime == "openvino":
        if "openvino" not in sys.modules and find_spec("openvino") is None:
            pytest.skip("needs the openvino extra")
        export.export_model(load_model(run_folder), tmp_path, [], runtime=open_runtime(runtime))
    elif runtime == "pytorch":
        load_model(run_folder).save(tmp_path)
    transcriber, waves = (
        Transcriber(run_folder if runtime == "onnx" else tmp_path),
        [tones(1, seed) for seed in range(8)],
    )
    alone = [transcriber(wave)["text"] for wave in waves]
    with ThreadPoolExecutor(4) as pool:
        assert [found["text"] for found in pool.map(transcriber, waves * 20)] == alone * 20 and len(set(alone)) == 8


def test_threads_follow_the_cores_that_the_process_may_use_and_keep_the_order(run_folder, clips, monkeypatch):
    assert Transcriber(run_folder).threads == 1  # OMP_NUM_THREADS, as the tests set it
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    assert Transcriber(run_folder).threads == 1
    assert Transcriber(run_folder, threads=3)(clips) == Transcriber(run_folder)(clips)


def test_weights_that_the_hubs_cache_links_to_are_loaded_from_one_real_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_SPEECH_COMPRESS_CACHE", str(tmp_path / "cache"))
    for name in ("model.onnx", "model.onnx.data"):
        (tmp_path / f"blob of {name}").write_text(name)
        (tmp_path / name).symlink_to(tmp_path / f"blob of {name}")
    files = list(_beside_its_weights(tmp_path / "model.onnx").parent.iterdir())
    assert len(files) == 2 and all(not file.is_symlink() and file.read_text() == file.name for file in files)


@pytest.mark.parametrize("seed", range(5))
def test_a_frames_margin_is_the_least_change_that_spells_something_else(seed):
    def spelled(path):
        return [token for token, _ in groupby(path) if token]

    logits = np.random.default_rng(seed).normal(size=(40, 4)).astype("f4")
    best = logits.argmax(1).tolist()
    for frame, margin in enumerate(frame_margins(logits, 0)):
        rivals = [token for token in range(4) if spelled([*best[:frame], token, *best[frame + 1 :]]) != spelled(best)]
        assert margin == pytest.approx(logits[frame].max() - logits[frame, rivals].max())


def test_a_word_is_as_sure_as_its_closest_call(run_folder):
    logits = 9 * np.eye(6)[[0, 2, 3, 1, 4, 5, 0]]
    logits[5, 2] = 8
    assert [(word.text, word.margin) for word in words_of(lambda _: logits, tones(0.15))] == [("ab", 9), ("cd", 1)]
    assert all(0 <= word["confidence"] <= 1 for word in Transcriber(run_folder)(tones(2))["words"])


@pytest.mark.parametrize("decibels", [50, 60])
def test_faint_speech_is_no_silence(run_folder, decibels):
    wave = tones(3) * np.repeat([1, 0.3, 0.1] * 5, 3200).astype("f4")
    faint, loud = (Transcriber(run_folder)(level * wave)["text"] for level in (10 ** (-decibels / 20) / 3, 1))
    assert jiwer.cer(loud, faint) < 0.05


def test_cues_have_two_lines_of_42_and_last_half_a_second():
    starts = [*(0.1 * n for n in range(60)), 20.0]
    words = [{"word": f"word{n}", "start": start, "end": start + 0.02} for n, start in enumerate(starts)]
    text = " ".join(word["word"] for word in words)
    cues = [block.split("\n")[1:] for block in formatted([{"text": text, "words": words}], "srt").strip().split("\n\n")]
    assert " ".join(line for cue in cues for line in cue[1:]) == text and cues[-1][0] == "00:00:20,000 --> 00:00:20,500"
    assert max(map(len, cues)) == 3 and 35 < max(len(line) for cue in cues for line in cue[1:]) <= 42


def test_cues_end_at_pauses_and_text_stays_text():
    words = [("a<b", 0.5, 1.0), ("&", 1.1, 1.2), ("c", 3601.0, 3601.25)]
    transcript = {"text": "a<b & c", "words": [dict(zip(("word", "start", "end"), own)) for own in words]}
    assert formatted([transcript], "vtt") == (
        "WEBVTT\n\n00:00:00.500 --> 00:00:01.200\na&lt;b &amp;\n\n01:00:01.000 --> 01:00:01.500\nc\n\n"
    )


@pytest.mark.parametrize("clusters", [["你", "好", "ok"], ["น้ำ", "ต", "ก"], ["ស្រី", "ក"]])
def test_a_script_without_spaces_has_times_for_each_grapheme_cluster(clusters):
    tokens = [Span(letter, n, n + 1, False, 1.0) for n, letter in enumerate("".join(clusters))]
    words = join_words(tokens, Vocabulary([]))
    assert text_of(words) == "".join(clusters) and [word.text for word in words] == clusters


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

    found = words_of(logits, wave)
    assert [word.text for word in found] == [word for word, _ in words]
    assert [word.start / 16_000 for word in found] == pytest.approx([start for _, start in words], abs=0.021)
    assert max(lengths) <= 24 * 16_000 and sum(lengths) < 1.45 * len(wave)


def test_a_long_recording_is_heard_one_utterance_at_a_time_at_any_level():
    """A breath of 0.3 s ends no utterance, and a soft voice between two loud ones is no silence."""
    utterances = [
        level
        * np.concatenate([np.zeros(6400), voice(seconds, hertz, 1), np.zeros(4800), voice(4, hertz, 2), np.zeros(6400)])
        for level, seconds, hertz in zip([1, 0.03, 1, 0.3, 1], [3, 8, 5, 12, 4], [400, 1000, 400, 3000, 700])
    ]
    lengths = []

    def logits(piece):
        lengths.append(len(piece))
        return np.eye(6)[np.full(len(piece) // 320, 2)]

    wave = np.concatenate(utterances) + 1e-3 * noise(sum(map(len, utterances))).numpy()
    words = words_of(logits, wave)
    assert lengths == pytest.approx(list(map(len, utterances)), abs=1000) and len(words) == len(utterances)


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
