"""CI's check on a real recogniser: it fails if thinning or int8 starts to ruin transcripts. It takes a few minutes."""

import argparse
import sys
import tempfile
from pathlib import Path

from hf_speech_compress import compress, demo
from hf_speech_compress.recipes.catalog import read_recipe

from .speech import TEACHER, recogniser, utterances, word_errors

MACS = "6.5G"
CALIBRATION_SECONDS = 120
JUDGED_SECONDS = 300
MOST_LOST = 2.0  # points


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("eval_data", type=Path, help="JSON lines with audio and text, of speakers new to the teacher")
    args = parser.parse_args()
    speech = utterances(args.eval_data, JUDGED_SECONDS)
    before = word_errors(recogniser(TEACHER), speech)
    recipe = read_recipe("fast")[0]
    recipe["stages"] = recipe["stages"][:1]
    recipe["stages"][0]["prune"]["pruner"]["calibration_seconds"] = CALIBRATION_SECONDS
    recipe["stages"][0]["prune"].update(units=["heads"], reshape=["rank"])  # the other parts take minutes each
    options = {"macs": MACS, "int8": True, "eval_data": min(demo.SPEECH.iterdir())}
    with tempfile.TemporaryDirectory() as folder:
        compress(TEACHER, args.data, output_dir=folder, recipe=recipe, **options)
        students = {"thinned": folder, "thinned, in int8": Path(folder, "export")}
        lost = {name: word_errors(recogniser(path), speech) - before for name, path in students.items()}
    for name, points in lost.items():
        print(f"{name}: {points:.1f} points lost, of at most {MOST_LOST:g}")
    sys.exit(max(lost.values()) > MOST_LOST)


if __name__ == "__main__":
    main()
