"""CI's check on a real recogniser: the default search, with int8 and without text, must prune and keep the words.

It reads little audio and builds few sizes, so that it takes minutes.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from hf_speech_compress import compress
from hf_speech_compress.pipeline import measuring, to_loss
from hf_speech_compress.recipes.catalog import read_recipe

from .speech import TEACHER, recogniser, utterances, word_errors

CALIBRATION_SECONDS = 120
HELD_OUT_SECONDS = 200
TESTED_SECONDS = 200
MOST_LOST = 2.0  # points


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("eval_data", type=Path, help="JSON lines with audio and text, of speakers new to the teacher")
    args = parser.parse_args()
    speech = utterances(args.eval_data, TESTED_SECONDS)
    before = word_errors(recogniser(TEACHER), speech)
    recipe = read_recipe("fast")[0]
    recipe["stages"] = recipe["stages"][:1]
    recipe["stages"][0]["prune"]["pruner"]["calibration_seconds"] = CALIBRATION_SECONDS
    recipe["stages"][0]["prune"].update(units=["heads"], reshape=["rank"])  # the other parts take minutes each
    to_loss.MAX_SIZES = 2
    to_loss.FIRST_ERROR_AT_HEAD /= 4  # so little calibration underestimates every error
    to_loss.CLOSE_ENOUGH_TO_GOOD = 0.0
    measuring.TEST_SECONDS = HELD_OUT_SECONDS
    measuring.HARDER_SECONDS = measuring.TIMED_SECONDS = 15.0
    with tempfile.TemporaryDirectory() as folder:
        options = {"recipe": recipe, "int8": True, "keep": ["frame_rate"]}
        report = compress(TEACHER, args.data, output_dir=folder, **options).report
        lost = word_errors(recogniser(Path(folder, "export")), speech) - before
    speedup = report["export"]["speedup"]
    verdict = report["quality"]["verdict"]
    print(f"{verdict}, {speedup:.2f}x, and {lost:.1f} points lost, of at most {MOST_LOST:g}")
    is_pruned = report["sparsity"] > 0
    sys.exit(not (verdict == "good" and is_pruned and lost <= MOST_LOST))


if __name__ == "__main__":
    main()
