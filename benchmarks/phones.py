"""From a LibriSpeech folder to a manifest with phone times. They are model-labelled, by PocketSphinx's alignment."""

import json
from pathlib import Path

import numpy as np

from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.evaluation.splits import limit_hours, list_clips
from hf_speech_compress.files import atomic

FRAME_SECONDS = 0.01


def align(decoder, wave: np.ndarray, text: str) -> list[list[object]] | None:
    """[phone, start, end] in seconds; None if a word is not in the dictionary, or no alignment is found."""
    samples = (wave.clip(-1, 1) * 32767).astype("int16").tobytes()

    def decode() -> None:
        decoder.start_utt()
        decoder.process_raw(samples, full_utt=True)
        decoder.end_utt()

    try:
        decoder.set_align_text(text.lower())
        decode()  # finds the words
        decoder.set_alignment()
        decode()  # finds their phones
    except RuntimeError:
        return None
    phones = [phone for word in decoder.get_alignment() or () for phone in word]
    times = [(phone.name, phone.start, phone.start + phone.duration) for phone in phones]
    return [
        [name, round(start * FRAME_SECONDS, 2), round(end * FRAME_SECONDS, 2)] for name, start, end in times
    ] or None


def labelled(source: Path, manifest: Path, hours: float) -> Path:
    """`source` itself if it is a manifest. For a folder, `manifest`, with this much audio from all its speakers."""
    if source.is_file() or manifest.exists():
        return source if source.is_file() else manifest
    from pocketsphinx import Decoder

    decoder, rows = Decoder(samprate=16_000, lm=None, bestpath=False, loglevel="FATAL"), []
    for clip in limit_hours(list_clips(Corpus(source)), hours, seed=0):
        if (
            "text" in clip.labels
            and (wave := clip.read()) is not None
            and (phones := align(decoder, wave, clip.labels["text"]))
        ):
            rows.append({"audio": clip.name, "speaker": clip.speaker, "duration": clip.seconds, "phones": phones})
    with atomic(manifest) as scratch:
        scratch.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return manifest
