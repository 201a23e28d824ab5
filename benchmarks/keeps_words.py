"""CI's check on a real recogniser: it fails if thinning or int8 starts to ruin transcripts. It takes a few minutes.

The word errors are counted here, with Transformers' own processor and jiwer, and not by the package.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import jiwer
import soundfile
import torch
import transformers

from hf_speech_compress import compress, demo
from hf_speech_compress.deploy.exported import Exported
from hf_speech_compress.recipes.catalog import read_recipe

TEACHER, MACS, CALIBRATION_SECONDS, CLIPS = "facebook/wav2vec2-base-960h", "6.5G", 120, 20
MOST_LOST = {"thinned": 6.0, "thinned, in int8": 6.0}  # points; so little calibration audio costs two to three


def word_errors(logits_of, processor, manifest: Path) -> float:
    rows, heard = [json.loads(line) for line in manifest.read_text().splitlines()[:CLIPS]], []
    for row in rows:
        audio, rate = soundfile.read(manifest.parent / row["audio"], dtype="float32")
        values = processor.feature_extractor(audio, sampling_rate=rate, return_tensors="pt").input_values
        with torch.no_grad():
            heard.append(processor.tokenizer.decode(logits_of(values)[0].argmax(-1)))
    return 100 * jiwer.wer([row["text"] for row in rows], heard)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("eval_data", type=Path, help="JSON lines with audio and text, of speakers new to the teacher")
    args = parser.parse_args()
    if not (args.data.exists() and args.eval_data.exists()):
        return print("Skipped: the speech is not here.")
    try:
        processor = transformers.AutoProcessor.from_pretrained(TEACHER)
        teacher = transformers.AutoModelForCTC.from_pretrained(TEACHER).eval()
    except OSError:
        return print("Skipped: the teacher cannot be had.")
    recipe = read_recipe("fast")[0]
    recipe["stages"] = recipe["stages"][:1]
    recipe["stages"][0]["prune"]["pruner"]["calibration_seconds"] = CALIBRATION_SECONDS
    recipe["stages"][0]["prune"].update(units=["heads"], reshape=["rank"])  # the other parts take minutes each
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "recipe": recipe,
            "macs": MACS,
            "runtime": "onnx",
            "int8": True,
            "eval_data": min(demo.SPEECH.iterdir()),
        }
        student = compress(TEACHER, args.data, output_dir=folder, **options).model
        export = Exported.open(Path(folder, "export"))
        calls = {
            "thinned": lambda audio: student(audio).logits,
            "thinned, in int8": lambda audio: export.run(audio)["logits"],
        }
        before = word_errors(lambda audio: teacher(audio).logits, processor, args.eval_data)
        lost = {name: word_errors(call, processor, args.eval_data) - before for name, call in calls.items()}
    for name, points in lost.items():
        print(f"{name}: {points:.1f} points lost, of at most {MOST_LOST[name]:g}")
    sys.exit(any(points > MOST_LOST[name] for name, points in lost.items()))


if __name__ == "__main__":
    main()
