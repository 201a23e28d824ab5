"""Synthesise the demo's speech with espeak-ng: python scripts/make_demo_speech.py"""

import io
import random
import subprocess
from pathlib import Path

import soundfile
import soxr

FOLDER = Path(__file__).resolve().parent.parent / "hf_speech_compress" / "demo" / "speech"
MAX_BYTES, CLIPS = 2_000_000, 48
VOICES = ["en-us", "en-us+f3", "en-gb+m3", "en-gb-x-rp+f2", "en-us+m7", "en-gb-scotland+f4", "en-029+m2", "en-us+f5"]
GRAMMAR = [
    "On Thursday,|Before the thaw,|Just after lunch,|Year after year,|With great pleasure,|"
    "Although it poured,|By noon,",
    "the young judge|a cheerful pilot|our shy neighbour|six hungry boys|my mother's cousin|"
    "the village baker|each visitor",
    "measured|pushed|washed|borrowed|weighed|sketched|chose|dragged|examined|bought|polished",
    "a huge wooden wheel|three beige cushions|the noisy oil pump|some fresh oranges|that heavy book|a thin gold chain",
    "near the old bridge.|behind the garage.|without a sound.|in the south valley.|"
    "for a good joke.|under the pear tree.",
]


def main() -> None:
    choose = random.Random(0)
    FOLDER.mkdir(exist_ok=True)
    for number in range(CLIPS):
        text = " ".join(choose.choice(part.split("|")) for _ in range(2) for part in GRAMMAR)
        voice = [
            "-v",
            VOICES[number % len(VOICES)],
            "-s",
            str(choose.randint(140, 185)),
            "-p",
            str(choose.randint(30, 65)),
        ]
        wav = subprocess.run(["espeak-ng", "--stdout", *voice, text], check=True, capture_output=True).stdout
        wave, rate = soundfile.read(io.BytesIO(wav), dtype="float32")
        wave = 0.5 * soxr.resample(wave, rate, 16_000)
        soundfile.write(FOLDER / f"{number:02}.opus", wave, 16_000, "OPUS", format="OGG", compression_level=0.93)
    size = sum(file.stat().st_size for file in FOLDER.iterdir())
    assert size <= MAX_BYTES, size
    print(f"{CLIPS} clips, {size:,} bytes")


if __name__ == "__main__":
    main()
