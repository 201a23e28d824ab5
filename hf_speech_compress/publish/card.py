"""The model card: metadata, a usage snippet, and measured facts only."""

from __future__ import annotations

import html
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import yaml
from huggingface_hub import EvalResult, ModelCard, ModelCardData, try_to_load_from_cache

from ..checkpoints.repository import find_file
from ..errors import UserError
from ..files import atomic, read_json
from ..modeling.configuration_compact import AUTO_CLASSES
from ..report.schema import Report
from ..report.verdicts import drop_in_sentence, harder_speech_sentence, speakers_sentence, verdict_sentence
from ..report.wording import candidate_rows, figure_rows, method_sentence, score_name, shape_rows, state_rows
from .privacy import is_path

CARD_FILE = "README.md"
RECIPE_FILE = "recipe.yaml"
UNITS_PICTURE = "kept_units.png"
SIMILARITY_PICTURE = "layer_similarity.png"
CANDIDATES_PICTURE = "sizes_tried.png"
CURVES_PICTURE = "training_curves.png"
PIPELINES = {None: "feature-extraction", "ForCTC": "automatic-speech-recognition"}
INHERITED = ("license", "license_name", "license_link", "language")
LANGUAGE = r"[a-z]{2,3}|code|multilingual"
TRANSCRIBE = (
    "For long recordings, word times and subtitles: `hf-speech-compress transcribe MODEL AUDIO...`, with this model's "
    "name or folder. That runs the export, if there is one."
)
PREDICT = "For many files: `hf-speech-compress predict MODEL AUDIO...`, with this model's name or folder."
STATES = (
    "A unit is a frame's nearest of 100 k-means centroids of the teacher's. Speakers are identified from 0.4 s of "
    "held-out audio, by a linear probe that was fitted on the teacher."
)
MAX_CARD_BYTES = 1 << 20


def as_text(value: object) -> str:
    """Anyone's words, so that Markdown shows them and does not act on them."""
    return re.sub(r"([\\`*_\[\]|#~$!])", r"\\\1", html.escape(" ".join(str(value).split()), quote=False))


def inherited_metadata(teacher: str) -> dict[str, object]:
    """The teacher's licence and language, and the teacher as `base_model` if it is on the Hub."""
    if not teacher:
        return {}
    if not Path(teacher).is_dir() and not _came_from_hub(teacher):  # a model in memory may outlive its folder
        return {}
    metadata: dict[str, object] = {} if Path(teacher).is_dir() else {"base_model": teacher}
    try:
        file = find_file(teacher, CARD_FILE)
        text = file.read_text("utf-8-sig", "replace") if file and file.stat().st_size < MAX_CARD_BYTES else ""
        header = re.match(r"\s*---\n(.*?)\n---", text, re.DOTALL)
        # Every value as text, or Norwegian's code would be a boolean.
        written = yaml.load(header[1], yaml.BaseLoader) if header else None
    except Exception:  # a teacher's unreadable card must not cost a finished run
        return metadata
    for name in INHERITED:
        value = written.get(name) if isinstance(written, dict) else None
        if (isinstance(value, str) and value not in ("", "null", "~")) or (
            isinstance(value, list) and all(isinstance(item, str) for item in value)
        ):
            metadata[name] = value
    return _with_valid_languages(metadata)


def _came_from_hub(name: str) -> bool:
    try:
        return isinstance(try_to_load_from_cache(name, "config.json"), str)
    except ValueError:  # no valid id
        return False


def _with_valid_languages(metadata: dict[str, object]) -> dict[str, object]:
    """The Hub takes only ISO 639 codes as `language`. A longer tag, such as zh-CN, goes under `language_bcp47`."""
    given = metadata.get("language", [])
    tags = [str(tag).replace("_", "-") for tag in (given if isinstance(given, list) else [given])]
    if all(re.fullmatch(LANGUAGE, tag) for tag in tags):
        return metadata
    tags = [tag for tag in tags if re.fullmatch(LANGUAGE, tag.partition("-")[0].lower())]
    codes = list(dict.fromkeys(tag.partition("-")[0].lower() for tag in tags))
    return {**metadata, "language": codes or None, "language_bcp47": [tag for tag in tags if "-" in tag] or None}


def loading_line(folder: Path, name: str) -> str:
    config = read_json(folder / "config.json")
    task = next((task for task in AUTO_CLASSES if config["architectures"][0].endswith(task)), "Model")
    return f"{AUTO_CLASSES[task]}.from_pretrained({name!r}{', trust_remote_code=True' * ('auto_map' in config)})"


def _result_lines(task: str | None, config: Mapping[str, Any], has_tokenizer: bool) -> str:
    """From `outputs` to what a user wants of this kind of model."""
    if task is None:
        return "features = outputs.last_hidden_state[0]  # (frames, width)\nprint(features.shape)"
    if task == "ForXVector":
        return "print(torch.nn.functional.normalize(outputs.embeddings)[0])  # compare two by their dot product"
    if task == "ForCTC":
        best = "outputs.logits[0].argmax(-1)"
        return f"print(tokenizer.decode({best}))" if has_tokenizer else f"print({best})  # a token for each frame"
    if task == "ForAudioFrameClassification":
        return "print([model.config.id2label[label] for label in outputs.logits[0].argmax(-1).tolist()])  # one a frame"
    if config.get("problem_type") == "multi_label_classification":
        return "print([label for number, label in model.config.id2label.items() if outputs.logits[0, number] > 0])"
    if config.get("problem_type") == "regression" or len(config.get("id2label", "two")) == 1:
        return "print(outputs.logits[0].tolist())"
    return "print(model.config.id2label[int(outputs.logits[0].argmax())])"


def usage_snippet(folder: Path, name: str, task: str | None, has_tokenizer: bool) -> str:
    auto = AUTO_CLASSES[task or "Model"]
    config = read_json(folder / "config.json")
    remote = ", trust_remote_code=True" * ("auto_map" in config)
    has_tokenizer = has_tokenizer and task == "ForCTC"
    tokenizer = f"tokenizer = transformers.AutoTokenizer.from_pretrained(name{remote})\n" * has_tokenizer
    snippet = f"""```python
import soundfile
import soxr
import torch
import transformers

name = {_literal(name)}
extractor = transformers.AutoFeatureExtractor.from_pretrained(name{remote})
{tokenizer}model = transformers.{auto}.from_pretrained(name{remote})

audio, rate = soundfile.read("speech.wav", dtype="float32", always_2d=True)
audio = soxr.resample(audio.mean(1), rate, 16_000)
with torch.no_grad():
    outputs = model(**extractor(audio, sampling_rate=16_000, return_tensors="pt"))
{_result_lines(task, config, has_tokenizer)}
```"""
    if task in (None, "ForCTC"):
        return f"{snippet}\n\n{TRANSCRIBE}" if has_tokenizer else snippet
    return f"{snippet}\n\n{PREDICT}"


def _flag_value(value: object) -> str:
    return " ".join(map(str, value)) if isinstance(value, list) else "" if value is True else str(value)


def _literal(name: str) -> str:
    return json.dumps(name, ensure_ascii=False).replace("`", "\\x60")


def with_name(card: str, name: str, folder: Path) -> str:
    """The card of `folder`, with its snippet loading `name`. A title that is a local folder's name changes too."""
    if local := re.search(r'(?m)^name = (".*")$', card):
        for title in (Path(json.loads(local[1].replace("\\x60", "`"))).name, folder.resolve().name):
            card = card.replace(f"\n# {as_text(title)}\n", f"\n# {as_text(Path(name).name)}\n", 1)
    return re.sub(r'(?m)^name = ".*"$', lambda _: f"name = {_literal(name)}", card, count=1)


def save_card(
    folder: Path,
    name: str,
    task: str | None,
    metadata: Mapping[str, Any],
    sections: Iterable[str],
    has_tokenizer: bool = False,
) -> None:
    """Write the model card and its pictures.

    Args:
        name: What the snippet loads.
        sections: Markdown. The first stands above the snippet.
    """
    family = read_json(folder / "config.json")["model_type"].removeprefix("compact_")
    tags = ["hf-speech-compress", family, "audio", *metadata.get("tags", ())]
    pipeline = PIPELINES.get(task, "audio-classification")
    data = ModelCardData(**{**metadata, "tags": tags}, library_name="transformers", pipeline_tag=pipeline)
    first, *others = sections
    parts = [f"---\n{data.to_yaml()}\n---", f"# {as_text(Path(name).resolve().name)}", first, "## Use"]
    parts.append(usage_snippet(folder, name, task, has_tokenizer))
    (folder / CARD_FILE).write_text("\n\n".join([*parts, *others]) + "\n", "utf-8")


def _table(rows: Sequence[Sequence[str]]) -> str:
    header, *lines = (f"| {' | '.join(map(as_text, row))} |" for row in rows)
    return "\n".join([header, "|---" + "|---:" * (len(rows[0]) - 1) + "|", *lines])


def write_card(folder: Path, report: Report, inherited: Mapping[str, object], name: str) -> None:
    """The card of a compressed model, and its pictures. The config, and any recipe, must be in `folder`."""
    from ..evaluation import pictures

    teacher = report["teacher"]
    recipe = report["recipe"]
    data = report["data"]
    training = report["training"]
    origin = f"Made from {as_text(teacher['name'] or 'a model in memory')}" if teacher else "Pre-trained"
    budget = f", to a budget of {report['budget']['words']}" if report["budget"] else ""
    method = "the `hf-speech-compress` recipe {}" if (folder / RECIPE_FILE).is_file() else "{}, in `hf-speech-compress`"
    units = pictures.kept_units_picture(report["student"]["units"], teacher["units"] if teacher else None)
    units.savefig(folder / UNITS_PICTURE, dpi=110)
    verdict = as_text(f"{verdict_sentence(report)} {harder_speech_sentence(report)}")
    if "next_flags" in report:
        verdict += f" To do better, run the command again with `{report['next_flags']}`."
    sections = [
        f"{verdict}\n\n" * bool(verdict)
        + f"{origin} with {method.format(as_text(recipe['name']))}{budget}. "
        + "It takes 16 kHz mono audio. "
        + as_text(f"{drop_in_sentence(report)} {speakers_sentence(report)}"),
        "## Measured",
        _table(figure_rows(report)),
        as_text(method_sentence(report))
        + " Audio that the teacher was trained on flatters a student, and harder speech loses more.",
        *(f"- {as_text(note)}" for note in report["notes"]),
    ]
    if states := state_rows(report):
        sections += ["## Hidden states", _table(states), STATES]
    if (tried := candidate_rows(report)) and report["budget"]:
        pictures.candidates_picture(report["candidates"], report["budget"]["limit"]).savefig(
            folder / CANDIDATES_PICTURE, dpi=110
        )
        sections += ["## Sizes tried", _table(tried), f"![Points lost against speed]({CANDIDATES_PICTURE})"]
    sections.append("## Shape")
    if shape := shape_rows(report):
        sections += [
            _table(shape),
            "Errors are at the same budget, before training, and relative to the chosen shape's.",
        ]
    sections.append(f"![Channels, heads and FFN units in each layer]({UNITS_PICTURE})")
    clustered = next((s["objective"] for s in report["stages"] if "layer_similarity" in s.get("objective", {})), None)
    if clustered:
        pictures.heat_map(cast("list[list[float]]", clustered["layer_similarity"])).savefig(
            folder / SIMILARITY_PICTURE, dpi=110
        )
        sections.append(f"Clusters of teacher layers: {as_text(clustered['clusters'])}.")
        sections.append(f"![Linear CKA between the teacher's layers]({SIMILARITY_PICTURE})")
    shown = {key: value for key, value in report["options"].items() if not is_path(value)}
    options = " ".join(f"--{key} {_flag_value(value)}".rstrip() for key, value in shown.items())
    sections += [
        "## Training",
        f"{training['steps']:,} steps of {training['seconds_per_step']:.4g} s of audio in {training['precision']}, "
        f"from {data['hours']:.3g} hours ({data['skipped']:,} of {data['entries']:,} entries skipped). "
        f"The run took {training['minutes']:.3g} minutes." + f" Options: {as_text(options)}." * bool(options),
        *([f"Method: {as_text(recipe['reference'])}."] if recipe["reference"] else []),
    ]
    if curves := [
        rows for stage in report["stages"] if (rows := [row for row in stage.get("curve", ()) if "loss" in row])
    ]:
        pictures.curves_picture(curves).savefig(folder / CURVES_PICTURE, dpi=110)
        sections.append(f"![The loss, and any gates' sparsity, over training]({CURVES_PICTURE})")
    if (folder / RECIPE_FILE).is_file():
        text = (folder / RECIPE_FILE).read_text(encoding="utf-8")
        fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
        sections.append(f"<details><summary>The recipe</summary>\n\n{fence}yaml\n{text}{fence}\n\n</details>")
    if teacher and "license" not in inherited:
        sections.append("The teacher's card names no licence. Check its terms before you share this model.")
    metadata = {**inherited, "datasets": data["datasets"] or None, "tags": ["compression", "distillation"]}
    is_whole = not read_json(folder / "config.json")["architectures"][0].endswith("Model")
    save_card(
        folder,
        name,
        report["task"] if is_whole else None,
        metadata,
        sections,
        "tokenizer_config.json" in report["files"],
    )


def require_card(folder: str) -> Path:
    if not Path(folder, CARD_FILE).is_file():
        raise UserError(f"--update_card needs a local folder with a {CARD_FILE}; {folder} is not one.")
    return Path(folder, CARD_FILE)


def add_scores(folder: str, scores: Mapping[str, float], dataset: str) -> None:
    """Write probe scores into the card's model-index, in place of earlier ones on the same data."""
    file = require_card(folder)
    card = ModelCard.load(file)
    slug = re.sub(r"[^\w./-]+", "-", dataset)
    results = [
        EvalResult(
            "feature-extraction",
            slug,
            dataset,
            key,
            round(value, 2),
            "Frozen-encoder probe",
            metric_name=score_name(key),
        )
        for key, value in scores.items()
    ]
    earlier = [
        old
        for old in card.data.eval_results or ()
        if (old.dataset_type, old.metric_type) not in {(slug, key) for key in scores}
    ]
    card.data.eval_results = [*earlier, *results] or None
    card.data.model_name = card.data.model_name or Path(folder).resolve().name
    with atomic(file) as scratch:
        card.save(scratch)
