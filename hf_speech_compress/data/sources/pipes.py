"""The file behind a Kaldi command that only decodes it. No command is ever run."""

from __future__ import annotations

import os
import re
import shlex

from ..decoding import AUDIO_SUFFIXES

# For each decoder, the arguments that change nothing but the format. Anything else might cut or alter the sound.
PLAIN_ARGUMENTS = {
    "cat": "",
    "flac": r"-[cdsf]+|--(decode|stdout|silent|totally-silent|force)",
    "sox": r"-|-[trbceqDGRV]\d*|--?(no-dither|type|rate|bits|channels|encoding)|rate|channels"
    r"|wav|flac|mp3|sph|signed(-integer)?|\d+k?",
    "ffmpeg": r"-|pipe:1?|-(i|f|ar|ac|ab|v|y|vn|acodec|c:a|loglevel|nostdin|hide_banner|nostats|threads)"
    r"|wav|pcm_\w+|quiet|error|panic|fatal|warning|\d+k?",
    "sph2pipe": r"-[fp]|wav|rif",
    "mpg123": r"-|-[qw]+",
    "lame": r"-|--(decode|quiet|silent)",
    "oggdec": r"-|-[Qo]|--quiet",
    "opusdec": r"-|--(quiet|force-wav|rate)|\d+",
}
CHANNEL_ARGUMENT = {"sox": "remix", "sph2pipe": "-c"}  # both count from 1


def decoded_file(command: str) -> tuple[str, int | None] | None:
    """The one file that the command decodes, and the channel that it picks; None if it does anything more."""
    if re.search(r"[;&`<>]|\$\(", command):
        return None
    files: list[str] = []
    channel = None
    for stage in command.strip().rstrip("|").split("|"):
        try:
            program, *arguments = shlex.split(stage)
        except ValueError:
            return None
        program = os.path.basename(program)
        if program not in PLAIN_ARGUMENTS:
            return None
        if CHANNEL_ARGUMENT.get(program) in arguments[:-1]:
            at = arguments.index(CHANNEL_ARGUMENT[program])
            if not re.fullmatch("[1-9]", arguments[at + 1]) or (
                program == "sox" and arguments[at + 2 : at + 3] and arguments[at + 2].isdigit()
            ):
                return None
            channel = int(arguments[at + 1]) - 1
            arguments = arguments[:at] + arguments[at + 2 :]
        files += [argument for argument in arguments if argument.lower().endswith(AUDIO_SUFFIXES)]
        if not all(argument in files or re.fullmatch(PLAIN_ARGUMENTS[program], argument) for argument in arguments):
            return None
    return (files[0], channel) if len(files) == 1 else None
