"""Upload a finished checkpoint, and nothing else, to the Hub."""

from __future__ import annotations

import shlex
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from huggingface_hub import CommitOperationAdd, HfApi, get_token
from huggingface_hub import errors as hub_errors
from huggingface_hub.utils import validate_repo_id

from ..checkpoints.processor import PROCESSOR_FILES
from ..checkpoints.speech_model import OTHER_WEIGHTS_FILE
from ..errors import UserError, first_line
from ..options import require
from ..report.schema import REPORT_FILE
from .card import CANDIDATES_PICTURE, CARD_FILE, RECIPE_FILE, SIMILARITY_PICTURE, UNITS_PICTURE, with_name

FINISHED_FILES = (
    *("config.json", "model*.safetensors", "model.safetensors.index.json", "compact_*.py", "*_compact.py"),
    *(*PROCESSOR_FILES, "adapter.*.safetensors", "LICENSE", OTHER_WEIGHTS_FILE),
    *(CARD_FILE, RECIPE_FILE, REPORT_FILE, CANDIDATES_PICTURE, UNITS_PICTURE, SIMILARITY_PICTURE),
)


class Access(NamedTuple):
    private: bool | None
    token: str | None


def _reason(error: Exception, token: str | None) -> str:
    status = getattr(getattr(error, "response", None), "status_code", None)
    text = (
        f"HTTP {status}: {getattr(error, 'server_message', None) or ''}".rstrip(": ") if status else first_line(error)
    )
    return text.replace(token, "***") if token else text


def require_access(repository: str, private: bool | None = None, token: str | None = None) -> str:
    """Create the repository if it is new, and check that the token may write to it. Returns its full id."""
    try:
        validate_repo_id(repository)
    except hub_errors.HFValidationError:
        raise UserError(
            f"--hub_model_id: expected a name such as your-name/small-hubert, found {repository!r}."
        ) from None
    token = token or get_token()
    require(bool(token), "Pushing needs a Hub token with write access. Run `hf auth login`, or set HF_TOKEN.")
    api = HfApi(token=token)
    try:
        full_id = api.create_repo(repository, private=private, exist_ok=True).repo_id
        # Creating succeeds on anyone's existing repository. Asking how a file would be sent needs write access.
        api.preupload_lfs_files(full_id, [CommitOperationAdd("config.json", b"{}")])
    except Exception as error:
        status = getattr(getattr(error, "response", None), "status_code", None)
        if status in (401, 403, 404):
            raise UserError(
                f"The Hub token may not write to {repository} ({_reason(error, token)}). "
                "Check the name, and run `hf auth login` with a token that has write access."
            ) from None
        raise UserError(
            f"The Hub cannot be reached for {repository} ({_reason(error, token)}). Check the connection."
        ) from None
    return full_id


def push(folder: Path, repository: str, private: bool | None = None, token: str | None = None) -> str:
    """Upload in one commit, and return the model's address."""
    files = [file for file in sorted(folder.glob("*")) if any(fnmatch(file.name, name) for name in FINISHED_FILES)]
    files += sorted(folder.glob("language_model/*"))
    unfinished = (folder / "run").is_dir() and not (folder / REPORT_FILE).is_file()
    require(
        not unfinished and (folder / "config.json").is_file() and any(file.suffix == ".safetensors" for file in files),
        f"{folder} is not a finished checkpoint" + (": run its command again to finish it." if unfinished else "."),
    )
    if (folder / REPORT_FILE).is_file():  # the card's figures may be those of the export
        files += sorted(file for file in (folder / "export").rglob("*") if file.is_file())
    api = HfApi(token=token)
    try:
        repository = require_access(repository, private, token)
        operations = [
            CommitOperationAdd(
                file.relative_to(folder).as_posix(),
                with_name(file.read_text("utf-8"), repository).encode() if file.name == CARD_FILE else file,
            )
            for file in files
        ]
        api.create_commit(repository, operations, commit_message="Upload with hf-speech-compress")
    except Exception as error:
        reason = (
            str(error)
            if isinstance(error, UserError)
            else f"The upload failed ({_reason(error, token or get_token())})."
        )
        retry = shlex.join(["hf-speech-compress", "push", str(folder), "--hub_model_id", repository])
        raise UserError(
            f"{reason} The checkpoint is safe in {folder}. To retry: {retry}{' --hub_private_repo' * bool(private)}"
        ) from None
    return f"{api.endpoint}/{repository}"
