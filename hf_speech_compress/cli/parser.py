"""The commands and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Collection, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..errors import UserError
from ..pipeline.config import DATA, PRECISIONS, RUNTIMES, CompressionConfig, names_in

MODEL = "a Hub id or a folder"
DEVICE = "such as cpu or cuda:0 (default: the best available)"
LANGUAGE = "an MMS teacher's language"


class Parser(argparse.ArgumentParser):
    """Mistakes become `UserError`. Flags that are not given are absent from the result."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**{"allow_abbrev": False, "argument_default": argparse.SUPPRESS, **options})

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

    def flags(self) -> list[str]:
        return [flag for action in self._actions for flag in action.option_strings]


def with_underscores(arguments: Sequence[str]) -> list[str]:
    """--max-steps as --max_steps. Values stay as they are."""
    spelled = []
    for argument in arguments:
        flag, equals, value = argument.partition("=")
        spelled.append(f"--{flag[2:].replace('-', '_')}{equals}{value}" if flag.startswith("--") else argument)
    return spelled


def switch(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no", "1", "0"):
        raise ValueError(text)
    return text.lower() in ("true", "yes", "1")


SWITCH: dict[str, Any] = {"nargs": "?", "const": True, "type": switch, "metavar": "BOOL"}


def _add_fields(parser: Parser, names: Collection[str], required: Collection[str] = (), **helps: str) -> None:
    """These flags of `CompressionConfig`, in its order and its groups."""
    groups: dict[str, argparse._ArgumentGroup] = {}
    for field in (field for field in fields(CompressionConfig) if field.name in names):
        title = field.metadata["group"]
        argument = dict(field.metadata["add"])
        argument.update(SWITCH if argument.get("type") is bool else {}, help=helps.get(field.name, argument["help"]))
        if title not in groups:
            groups[title] = parser.add_argument_group(title)
        groups[title].add_argument(f"--{field.name}", required=field.name in required, **argument)


def _add_compress(parser: Parser) -> None:
    parser.usage = "%(prog)s --teacher T --data D --output_dir OUT [--int8] [--max_minutes M] [more flags]"
    parser.epilog = (
        "Any flag of transformers.TrainingArguments also works, such as --report_to and --activation_checkpointing. "
        "Flags take dashes or underscores. Run the same command again to resume."
    )
    _add_fields(parser, [field.name for field in fields(CompressionConfig) if field.metadata], ("data", "output_dir"))


def _add_measuring(parser: Parser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help=MODEL)
    parser.add_argument("--device", help=DEVICE)
    parser.add_argument("--json", dest="as_json", action="store_true", help="print only JSON on standard output")


def _add_evaluate(parser: Parser) -> None:
    _add_measuring(parser)
    parser.add_argument("--teacher", metavar="T", help="also measure the loss against this model or export")
    parser.add_argument("--target_lang", metavar="CODE", help=LANGUAGE)
    tested_on = "what the probes are tested on (default: dev, or a fifth of the speakers of --data)"
    _add_fields(
        parser, ["data", *names_in(DATA)], ["data"], data="a folder, manifest or Hub dataset", eval_data=tested_on
    )
    _add_fields(parser, ["layers", "codebook"], layers="take the loss at these hidden states")
    parser.add_argument("--probes", nargs="*", metavar="NAME", help="default: all that the labels allow")
    parser.add_argument("--label_column", action="extend", nargs="+", metavar="NAME", help="a class column to probe")
    parser.add_argument("--max_hours", type=float, metavar="H", help="audio on each side of a probe (default: 1)")
    parser.add_argument("--seed", type=int, help="of the splits and the probes (default: 0)")
    parser.add_argument("--report", type=Path, metavar="FILE", help="write a self-contained HTML page")
    parser.add_argument("--update_card", action="store_true", help="write the scores into each card's model-index")


def _add_running(parser: Parser) -> None:
    """What `transcribe` and `predict` share."""
    parser.add_argument("model", metavar="MODEL", help="an export, a run's folder, a checkpoint or a Hub id")
    parser.add_argument("audio", nargs="+", metavar="AUDIO", help="files, folders or manifests; - reads standard input")
    parser.add_argument(
        "--output_dir", type=Path, metavar="OUT", help="write a file for each recording; run it again to resume"
    )
    parser.add_argument("--per_channel", action="store_true", help="a result for each channel, and not for their mix")
    parser.add_argument("--threads", type=int, metavar="N", help="default: the cores that the process may use")
    parser.add_argument("--target_lang", metavar="CODE", help="an MMS checkpoint's language")
    parser.add_argument("--device", help="another than cpu runs the checkpoint there, and not its export")


def build_parser() -> tuple[Parser, dict[str, Parser]]:
    parser = Parser(prog="hf-speech-compress", description="Make HuBERT, WavLM and wav2vec 2.0 small and fast.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    summaries = {
        "demo": "compress a small packaged model, offline, in about a minute",
        "compress": "make the fastest student that is still good, or one of a given size",
        "transcribe": "turn audio files into text, words with times, or subtitles",
        "predict": "run a classifier, a regression or an x-vector model on audio files",
        "recipes": "list the recipes, or print one to edit",
        "profile": "measure size, arithmetic, speed and memory",
        "evaluate": "measure the loss against a teacher, and probe scores",
        "export": "write a graph for ONNX Runtime or OpenVINO, checked in that runtime",
        "import": "convert a DPHuBERT, DPWavLM, DiariZen or original WavLM file",
        "push": "upload a finished checkpoint to the Hub",
    }
    commands = {name: subparsers.add_parser(name, help=text, description=text) for name, text in summaries.items()}
    commands["demo"].add_argument("--output_dir", metavar="OUT", help="default: demo-student")
    _add_compress(commands["compress"])
    _add_running(commands["transcribe"])
    commands["transcribe"].add_argument("--format", choices=("text", "jsonl", "srt", "vtt"), help="default: text")
    _add_running(commands["predict"])
    commands["recipes"].add_argument("name", nargs="?", default=None, metavar="NAME")
    _add_measuring(profile := commands["profile"])
    profile.add_argument("--precision", choices=PRECISIONS, help="default: fp32")
    profile.add_argument("--seconds", type=float, help="the clip's length (default: 10)")
    profile.add_argument("--batch_size", type=int, metavar="N", help="default: 1")
    _add_evaluate(commands["evaluate"])
    export = commands["export"]
    export.add_argument("model", metavar="MODEL", help=MODEL)
    export.add_argument("--output_dir", type=Path, required=True, metavar="OUT")
    export.add_argument("--target_lang", metavar="CODE", help=LANGUAGE)
    files = "onnx writes OUT/model.onnx (default); openvino, OUT/openvino_model.xml"
    export.add_argument("--runtime", choices=RUNTIMES, help=files)
    export.add_argument("--layers", type=int, nargs="+", metavar="N", help="further outputs, such as hidden_state_6")
    export.add_argument("--int8", action="store_true", help="quantise, and report what that costs")
    no_merging = "with --int8, do not let a recogniser merge neighbouring frames"
    export.add_argument("--keep", nargs=1, choices=("frame_rate",), help=no_merging)
    export.add_argument("--attention_mask", choices=("optional", "required", "none"), help="default: optional")
    export.add_argument(
        "--data", nargs="+", metavar="D", help="a few minutes of speech, on which int8 is chosen and evaluated"
    )
    commands["import"].add_argument("file", type=Path, metavar="FILE.pth")
    commands["import"].add_argument("--output_dir", type=Path, required=True, metavar="OUT")
    commands["push"].add_argument("model", type=Path, metavar="MODEL", help="a folder")
    _add_fields(commands["push"], ["hub_model_id", "hub_private_repo", "hub_token"], ["hub_model_id"])
    return parser, commands
