"""Tiny models and audio, made on the spot."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
import transformers
from scipy import signal

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the shared material beside the repository")
FAMILIES = ["Hubert", "WavLM", "Wav2Vec2"]
ALL_FAMILIES = [*FAMILIES, "UniSpeechSat", "Data2VecAudio"]
STYLES = {"base": {}, "large": {"feat_extract_norm": "layer", "do_stable_layer_norm": True, "conv_bias": True}}
TINY = {
    "hidden_size": 32,
    "num_hidden_layers": 3,
    "num_attention_heads": 4,
    "intermediate_size": 96,
    "conv_dim": [12] * 7,
    "num_conv_pos_embeddings": 8,
    "num_conv_pos_embedding_groups": 2,
    "tdnn_dim": [16, 16, 16, 16, 24],
    "xvector_output_dim": 12,
    "classifier_proj_size": 16,
}
THREE_CONVS = {"conv_dim": [12] * 3, "conv_kernel": [20, 7, 9], "conv_stride": [10, 4, 8]}  # the usual window and hop
QUICK_TO_TRACE = {**THREE_CONVS, "num_hidden_layers": 1}
LIGHT = {"front_end": "light", "mel_bins": 32, "conv_dim": [16], "conv_kernel": [400], "conv_stride": [320]}
SPECTRAL = {**LIGHT, "front_end": "spectral", "short_mel_bins": 4, "front_end_blocks": 2, "feat_proj_layer_norm": False}
LOW_RANK = {"attention_ranks": [[8, 0], [8, 16], [0, 8]], "ffn_ranks": [[16, 8], [0, 8], [8, 0]]}
SHORTCUTS = {"attention_ranks": [[16, 0], [8, 24], [0, 16]], "ffn_ranks": [[24, 16], [0, 8], [16, 0]]}
SHORTCUTS |= {"rank_shortcuts": True}
RESHAPED = {**LIGHT, "feat_proj_layer_norm": False, "stream_size": 16, "half_rate_after": 1}


def tiny(family):
    return {**TINY, "num_conv_pos_embeddings": 2, "conv_pos_kernel_size": 4} if family == "Data2VecAudio" else TINY


def stock_model(family="Hubert", style="base", task="Model", seed=0, **changes):
    """With random biases and norms too, which the stock initialisation leaves at 0 and 1."""
    torch.manual_seed(seed)
    config = getattr(transformers, f"{family}Config")(**{**tiny(family), **STYLES[style], **changes})
    model = getattr(transformers, f"{family}{task}")(config).eval()
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if "conv.weight" not in name:
                parameter += 0.1 * torch.randn_like(parameter)
    return model


def noise(*shape, seed=0):
    return 0.1 * torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def tones(seconds, seed=0, rate=16_000):
    """A tone that changes pitch every 100 ms, over a little noise."""
    random, samples = np.random.default_rng(seed), round(seconds * rate)
    pitch = random.uniform(150, 2500, samples // (rate // 10) + 1).repeat(rate // 10)[:samples]
    return (0.3 * np.sin(2 * np.pi * pitch.cumsum() / rate) + 0.01 * random.standard_normal(samples)).astype("float32")


def voice(seconds, hertz, seed):
    """Syllables of noise, with a resonance of the speaker's own."""
    random = np.random.default_rng(seed)
    samples = round(seconds * 16_000)
    noise = random.standard_normal(samples)
    wave = 0.1 * noise + 3 * signal.lfilter(*signal.iirpeak(hertz, 4, 16_000), noise)
    return wave * random.uniform(0.3, 1, samples // 1600 + 1).repeat(1600)[:samples]


def write_clips(folder, count=12, seconds=2.0, seed=0):
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        soundfile.write(folder / f"{number:02}.wav", tones(seconds + 0.05 * (number % 3), seed + number), 16_000)
    return folder


def write_lines(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    return path


def ctc_processor(folder):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "vocab.json").write_text(json.dumps({token: i for i, token in enumerate(["<pad>", "<unk>", *"|ABCDE"])}))
    tokenizer = transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"), bos_token=None, eos_token=None)
    transformers.Wav2Vec2Processor(transformers.Wav2Vec2FeatureExtractor(), tokenizer).save_pretrained(folder)


def size(model):
    return sum(parameter.numel() for parameter in model.parameters())


def assert_close(found, wanted, tolerance=1e-4):
    torch.testing.assert_close(found, wanted, atol=tolerance, rtol=tolerance)


def run_python(*arguments, python=sys.executable, fails=False, **options):
    environment = {**os.environ, **options.pop("env", {})}
    done = subprocess.run([python, *map(str, arguments)], capture_output=True, text=True, env=environment, **options)
    assert bool(done.returncode) == fails, done.stdout[-2000:] + done.stderr[-4000:]
    return done
