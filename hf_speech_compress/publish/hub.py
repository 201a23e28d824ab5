"""Upload a finished checkpoint, and nothing else, to the Hub."""

from __future__ import annotations

import json
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from huggingface_hub import (
    CommitOperation,
    CommitOperationAdd,
    CommitOperationDelete,
    HfApi,
    ModelCardData,
    get_session,
    get_token,
)
from huggingface_hub import errors as hub_errors
from huggingface_hub.utils import build_hf_headers, validate_repo_id

from ..errors import UserError
from ..files import read_json
from ..options import require
from ..report.schema import REPORT_FILE
from .card import CARD_FILE, with_name
from .contents import checkpoint_files, is_of_a_model
from .privacy import private_datasets, public_card, public_report

MAX_REASON_CHARACTERS = 2000


def _reason(error: Exception, token: str | None) -> str:
    status = getattr(getattr(error, "response", None), "status_code", None)
    words = getattr(error, "server_message", None) or "" if status else str(error) or type(error).__name__
    text = " ".join(f"HTTP {status}: {words}".rstrip(": ").split() if status else words.split())[:MAX_REASON_CHARACTERS]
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


def require_valid_metadata(metadata: Mapping[str, Any], token: str | None = None) -> None:
    """Ask the Hub whether it will take a card with this metadata, before any work rests on that."""
    api = HfApi(token=token)
    content = f"---\n{ModelCardData(**metadata).to_yaml()}\n---\n"
    try:
        request = {"content": content, "repoType": "model"}
        answer = get_session().post(
            f"{api.endpoint}/api/validate-yaml", json=request, headers=build_hf_headers(token=token)
        )
        errors = [str(error["message"]) for error in answer.json().get("errors", ())]
    except Exception as error:
        raise UserError(
            f"The Hub cannot be reached ({_reason(error, token or get_token())}). Check the connection."
        ) from None
    require(
        not errors,
        f"The Hub would refuse the student's card, which takes {', '.join(metadata)} from the teacher's: "
        f"{' '.join(errors)} Mend the teacher's README.md, or edit the student's later and `push` it then.",
    )


def _earlier_model(api: HfApi, repository: str, revision: str | None) -> set[str]:
    """The repository's files that belong to the model in it: those that its report lists, and any other weights."""
    present = set(api.list_repo_files(repository, revision=revision))
    listed = (
        read_json(Path(api.hf_hub_download(repository, REPORT_FILE, revision=revision))).get("files", ())
        if REPORT_FILE in present
        else ()
    )
    return {name for name in present if name in listed or is_of_a_model(name)}


def _public_contents(folder: Path, names: list[str], repository: str) -> dict[str, Path | bytes]:
    contents: dict[str, Path | bytes] = {name: folder / name for name in names}
    private: list[str] = []
    if REPORT_FILE in contents:
        report = read_json(folder / REPORT_FILE)
        private = private_datasets(report)
        contents[REPORT_FILE] = json.dumps(public_report(report, private), indent=2).encode() + b"\n"
    if CARD_FILE in contents:
        card = with_name((folder / CARD_FILE).read_text("utf-8"), repository, folder)
        contents[CARD_FILE] = public_card(card, private, repository).encode()
    return contents


def push(
    folder: str | Path,
    repository: str,
    private: bool | None = None,
    token: str | None = None,
    commit_message: str = "Upload with hf-speech-compress",
    revision: str | None = None,
) -> str:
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
        stale = _earlier_model(api, repository, revision) - {*names, CARD_FILE}
        additions = [CommitOperationAdd(*each) for each in _public_contents(folder, names, repository).items()]
        operations: list[CommitOperation] = [*map(CommitOperationDelete, sorted(stale)), *additions]
        api.create_commit(repository, operations, commit_message=commit_message, revision=revision)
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
