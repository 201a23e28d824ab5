"""The commands and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..errors import UserError

MODEL = "a Hub id or a folder"
DEVICE = "such as cpu or cuda:0 (default: the best available)"
LANGUAGE = "an MMS teacher's language"
PRECISIONS = ("fp32", "bf16", "fp16")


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


def _add_data(parser: Parser, evaluation_help: str) -> None:
    group = parser.add_argument_group("data")
    sources: dict[str, Any] = {"action": "extend", "nargs": "+", "metavar": "D"}
    group.add_argument("--data", required=True, help="a folder, manifest or Hub dataset; repeatable", **sources)
    group.add_argument("--eval_data", help=evaluation_help, **sources)
    group.add_argument("--dataset_config", metavar="NAME", help="a Hub dataset's configuration")
    group.add_argument("--dataset_split", metavar="NAME", help="the split of --data (default: train)")
    group.add_argument("--eval_split", metavar="NAME", help="the split of --eval_data, or else of --data")
    group.add_argument("--audio_column", metavar="NAME", help="the column with the audio, if it has an unusual name")
    group.add_argument("--streaming", help="stream a Hub dataset instead of downloading all of it", **SWITCH)
    group.add_argument(
        "--streaming_hours",
        type=float,
        metavar="H",
        help="audio to take from a stream (default: 100, or what the time can use)",
    )


def _add_hub(group: argparse._ActionsContainer, required: bool) -> None:
    group.add_argument("--hub_model_id", required=required, metavar="ID", help="such as your-name/small-hubert")
    group.add_argument("--hub_private_repo", help="create the repository as private", **SWITCH)
    group.add_argument("--hub_token", metavar="TOKEN", help="default: HF_TOKEN, or that of `hf auth login`")


def _add_compress(parser: Parser, recipe: str) -> None:
    parser.epilog = (
        "Any flag of transformers.TrainingArguments also works, such as --report_to, --seed and "
        "--activation_checkpointing. Flags take dashes or underscores. Run the same command again to resume."
    )
    parser.add_argument("--teacher", metavar="T", help=MODEL)
    parser.add_argument("--target_lang", metavar="CODE", help=LANGUAGE)
    parser.add_argument("--processor", metavar="P", help="a Hub id or a folder with the tokenizer, if T has none")
    parser.add_argument("--output_dir", required=True, metavar="OUT", help="becomes the finished checkpoint")
    parser.add_argument("--recipe", default=recipe, help=f"a name from `recipes`, or a YAML file (default: {recipe})")
    _add_data(parser, "audio for the closing measurements (default: speakers held out of --data)")
    group = parser.add_argument_group("budget: one kind, default the recipe's; several values give a checkpoint each")
    values: dict[str, Any] = {"action": "extend", "nargs": "+"}
    group.add_argument(
        "--max_loss", metavar="1", help="the fastest student that loses at most so many points", **values
    )
    group.add_argument("--sparsity", metavar="0.75", help="1 - student parameters / teacher parameters", **values)
    group.add_argument("--params", metavar="24M", help="parameters of the encoder", **values)
    group.add_argument("--macs", metavar="1.5G", help="multiply-accumulates a second of audio", **values)
    group.add_argument("--speedup", metavar="4", help="times the teacher's speed, as measured", **values)
    group = parser.add_argument_group("the student")
    parts = "any of front_end, frame_rate, width, positions, rank: these stay as in the teacher"
    group.add_argument("--keep", metavar="PART", help=parts, **values)
    group.add_argument("--layers", type=int, metavar="N", help="only these hidden states matter", **values)
    group.add_argument("--stock", help="a student that the stock class loads, with no remote code", **SWITCH)
    group.add_argument("--student", metavar="DIR", help="start from this student; without a budget it keeps its size")
    group = parser.add_argument_group("an export in OUT/export, for which speed and quality then hold")
    group.add_argument("--runtime", choices=("onnx", "openvino"), help="the runtime that it is for")
    group.add_argument("--int8", help="quantise it", **SWITCH)
    group = parser.add_argument_group("what --speedup and the report are timed on")
    group.add_argument("--timing_device", metavar="DEVICE", help="such as cpu (default: the one that trains)")
    group.add_argument("--timing_threads", type=int, metavar="N", help="of a CPU (default: all)")
    group.add_argument("--timing_seconds", type=float, metavar="S", help="the clip's length (default: 10)")
    group.add_argument("--timing_batch_size", type=int, metavar="N", help="default: 1 on a CPU, else 160 s of audio")
    group = parser.add_argument_group("training")
    group.add_argument("--device", help=DEVICE)
    group.add_argument("--max_steps", type=int, metavar="N", help="over the whole recipe; 0 means no training")
    group.add_argument("--max_minutes", type=float, metavar="M", help="from the start to the saved checkpoint")
    group.add_argument("--seconds_per_batch", type=float, metavar="S", help="audio in one pass on one device")
    group.add_argument("--learning_rate", type=float, metavar="R", help="of the first stage; the others scale with it")
    group.add_argument("--precision", choices=PRECISIONS, help="default: the fastest that the device has")
    group.add_argument("--teacher_cache_gb", type=float, metavar="GB", help="keep this much of the teacher's outputs")
    group.add_argument("--save_minutes", type=float, metavar="M", help="save the state this often (default: 5)")
    group = parser.add_argument_group("Hub")
    group.add_argument("--push_to_hub", help="upload the finished checkpoint", **SWITCH)
    _add_hub(group, required=False)


def _add_measuring(parser: Parser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help=MODEL)
    parser.add_argument("--device", help=DEVICE)
    parser.add_argument("--json", dest="as_json", action="store_true", help="print only JSON on standard output")


def _add_evaluate(parser: Parser) -> None:
    _add_measuring(parser)
    parser.add_argument("--teacher", metavar="T", help="also measure the loss against this model or export")
    parser.add_argument("--target_lang", metavar="CODE", help=LANGUAGE)
    _add_data(parser, "what the probes are tested on (default: a fifth of the speakers of --data)")
    parser.add_argument("--probes", nargs="*", metavar="NAME", help="default: all that the labels allow")
    parser.add_argument("--label_column", action="extend", nargs="+", metavar="NAME", help="a class column to probe")
    parser.add_argument("--max_hours", type=float, metavar="H", help="audio on each side of a probe (default: 1)")
    parser.add_argument("--seed", type=int, help="of the splits and the probes (default: 0)")
    parser.add_argument("--report", type=Path, metavar="FILE", help="write a self-contained HTML page")
    parser.add_argument("--update_card", action="store_true", help="write the scores into each card's model-index")


def build_parser(default_recipe: str) -> tuple[Parser, dict[str, Parser]]:
    parser = Parser(prog="hf-speech-compress", description="Make HuBERT, WavLM and wav2vec 2.0 small and fast.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    summaries = {
        "demo": "compress a small packaged model, offline, in about a minute",
        "compress": "distil and prune a teacher to a budget",
        "recipes": "list the recipes, or print one to edit",
        "profile": "measure size, arithmetic, speed and memory",
        "evaluate": "measure the loss against a teacher, and probe scores",
        "export": "write a graph for ONNX Runtime or OpenVINO, checked in that runtime",
        "import": "convert a DPHuBERT, DPWavLM, DiariZen or original WavLM file",
        "push": "upload a finished checkpoint to the Hub",
    }
    commands = {name: subparsers.add_parser(name, help=text, description=text) for name, text in summaries.items()}
    commands["demo"].add_argument("--output_dir", metavar="OUT", help="default: demo-student")
    _add_compress(commands["compress"], default_recipe)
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
    export.add_argument("--runtime", choices=("onnx", "openvino"), help=files)
    export.add_argument("--layers", type=int, nargs="+", metavar="N", help="further outputs, such as hidden_state_6")
    export.add_argument("--int8", action="store_true", help="quantise, and report what that costs")
    export.add_argument("--attention_mask", choices=("optional", "required", "none"), help="default: optional")
    export.add_argument("--data", nargs="+", metavar="D", help="audio to choose and judge int8 on (default: synthetic)")
    commands["import"].add_argument("file", type=Path, metavar="FILE.pth")
    commands["import"].add_argument("--output_dir", type=Path, required=True, metavar="OUT")
    commands["push"].add_argument("model", type=Path, metavar="MODEL", help="a folder")
    _add_hub(commands["push"], required=True)
    return parser, commands
