"""`Transcriber`: load a recogniser, then call it on audio."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..data.audio import as_audio
from ..data.parts import AUDIO_SUFFIXES, BadAudio
from ..errors import UserError
from ..files import walk
from ..options import require
from .exports import find_export, open_export
from .formats import Transcript
from .pieces import as_words, tokens_of
from .recogniser import Recogniser


class Transcriber:
    """Args:
    model: An export, a run's folder, a checkpoint or a Hub id. An export is taken where there is one.
    target_lang, device: For a checkpoint: an MMS model's language, and where it runs.
    """

    def __init__(
        self, model: str | os.PathLike[str], target_lang: str | None = None, device: str | None = None
    ) -> None:
        export = None if target_lang or device not in (None, "cpu") else find_export(os.fspath(model))
        self.recogniser = open_export(export) if export else _open_checkpoint(os.fspath(model), target_lang, device)

    def __call__(self, audio: Any) -> Any:
        """The `audio`, `text` and `words` of one recording; a list of those for a list or a folder.

        Args:
            audio: A path, a file's bytes, samples at 16 kHz, `(samples, rate)`, or a dict as `datasets` has them.

        Raises:
            UserError: If it cannot be decoded.
        """
        if isinstance(audio, str | os.PathLike) and os.path.isdir(os.path.expanduser(audio)):
            audio = files_in([os.fspath(audio)])
        if isinstance(audio, list) and not (audio and isinstance(audio[0], int | float)):
            return [self.transcribe(own) for own in audio]
        return self.transcribe(audio)

    def transcribe(self, audio: object) -> Transcript:
        name = os.fspath(audio) if isinstance(audio, str | os.PathLike) else None
        try:
            source = as_audio(audio, Path.cwd())
            text, words = as_words(tokens_of(self.recogniser, source, f"Transcribing {name or 'the audio'}"))
        except BadAudio as error:
            raise UserError(f"{name or 'The audio'}: {error}") from None
        return {"audio": name, "text": text, "words": words}


def _open_checkpoint(name: str, target_lang: str | None, device: str | None) -> Recogniser:
    try:
        from .in_pytorch import open_checkpoint
    except ImportError as error:
        raise UserError(f"{name} holds no export, and its checkpoint needs {error.name}. Export it first.") from None
    return open_checkpoint(name, target_lang, device)


def files_in(names: Iterable[str]) -> list[str]:
    """In the order given, with each folder's audio files in its place."""
    files = []
    for name in names:
        folder = Path(name).expanduser()
        if not folder.is_dir():
            files.append(name)
            continue
        inside = [os.path.join(name, own) for own in walk(folder) if own.lower().endswith(AUDIO_SUFFIXES)]
        require(bool(inside), f"{name} holds no audio files ({' '.join(AUDIO_SUFFIXES)}).")
        files += inside
    return files
