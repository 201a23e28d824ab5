"""Upload a finished checkpoint, and nothing else, to the Hub."""

from __future__ import annotations

import json
import shlex
from pathlib import Path

from huggingface_hub import CommitOperation, CommitOperationAdd, CommitOperationDelete, HfApi, get_token
from huggingface_hub import errors as hub_errors
from huggingface_hub.utils import validate_repo_id

from ..errors import UserError, first_line
from ..files import read_json
from ..options import require
from ..report.schema import REPORT_FILE
from .card import CARD_FILE, with_name
from .contents import checkpoint_files, has_known_name
from .privacy import private_datasets, public_card, public_report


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
        is_exposed = bool(private) and not api.model_info(full_id).private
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
    require(
        not is_exposed,
        f"{full_id} exists and is public, so nothing is uploaded with --hub_private_repo. "
        "Make it private in its settings, or choose another --hub_model_id.",
    )
    return full_id


def _public_contents(folder: Path, names: list[str], repository: str) -> dict[str, Path | bytes]:
    contents: dict[str, Path | bytes] = {name: folder / name for name in names}
    private: list[str] = []
    if REPORT_FILE in contents:
        report = read_json(folder / REPORT_FILE)
        private = private_datasets(report)
        contents[REPORT_FILE] = json.dumps(public_report(report, private), indent=2).encode() + b"\n"
    if CARD_FILE in contents:
        card = with_name((folder / CARD_FILE).read_text("utf-8"), repository)
        contents[CARD_FILE] = public_card(card, private, repository).encode()
    return contents


def push(folder: str | Path, repository: str, private: bool | None = None, token: str | None = None) -> str:
    """Upload in one commit, which also deletes what an earlier model left there. Returns the model's address."""
    names = checkpoint_files(folder := Path(folder))
    unfinished = (folder / "run").is_dir() and REPORT_FILE not in names
    require(
        not unfinished and "config.json" in names and any(name.endswith(".safetensors") for name in names),
        f"{folder} is not a finished checkpoint" + (": run its command again to finish it." if unfinished else "."),
    )
    api = HfApi(token=token)
    try:
        repository = require_access(repository, private, token)
        stale = set(filter(has_known_name, api.list_repo_files(repository))) - {*names, CARD_FILE}
        additions = [CommitOperationAdd(*each) for each in _public_contents(folder, names, repository).items()]
        operations: list[CommitOperation] = [*map(CommitOperationDelete, sorted(stale)), *additions]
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
