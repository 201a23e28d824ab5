"""The clips behind the published figures, as manifests over a folder of LibriSpeech parts."""

import argparse
import json
from pathlib import Path

CLEAN_SPEAKERS = (
    *(84, 251, 652, 1272, 1673, 1988, 2035, 2086, 2412, 2803),
    *(3000, 3170, 3576, 3853, 5536, 5895, 6295, 6319, 7850, 8297),
)
OTHER_SPEAKERS = (367, 533, 1688, 1998, 2033, 2414, 2609, 3005, 3080, 3331)
TRAINING_SPEAKERS = (
    *(19, 118, 163, 226, 332, 460, 1088, 1867, 1898, 1970),
    *(2416, 3526, 3947, 4680, 5789, 6272, 6848, 7367, 7859, 8629),
)
# Each set's part, its speakers (None for all), and which of each one's clips it takes, in the order of their names.
SETS = {
    "voices": ("train-clean-100", None, lambda files: files[:1]),
    "train": ("train-clean-5", TRAINING_SPEAKERS, lambda files: files),
    "clean": ("dev-clean", CLEAN_SPEAKERS, lambda files: [files[tenth * len(files) // 10] for tenth in range(10)]),
    "other": ("test-other", OTHER_SPEAKERS, lambda files: files[:10]),
}


def write_manifests(root: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, (part, speakers, chosen) in SETS.items():
        if not (root / part).is_dir():
            raise SystemExit(f"{root} has no {part}. It is at openslr.org/12; train-clean-5 is at openslr.org/31.")
        rows = []
        for speaker in speakers or sorted(path.name for path in (root / part).iterdir() if path.is_dir()):
            chapters = root.resolve() / part / str(speaker)
            lines = (line for file in chapters.glob("*/*.trans.txt") for line in file.read_text().splitlines())
            texts = dict(line.split(" ", 1) for line in lines)
            for file in chosen(sorted(chapters.glob("*/*.flac"))):
                rows.append({"audio": str(file), "speaker": str(speaker), "text": texts[file.stem]})
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="holds train-clean-100, train-clean-5, dev-clean and test-other")
    parser.add_argument("folder", type=Path)
    write_manifests(**vars(parser.parse_args()))
