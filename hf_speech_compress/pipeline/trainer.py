"""The Trainer that scripts use. It ends as `compress` does, with a report, a card and a push."""

from __future__ import annotations

from pathlib import Path

from ..publish.card import inherited_metadata
from ..publish.hub import push, require_access, require_valid_metadata
from ..training.trainer import DistillationTrainer
from .compress import CompressionResult
from .script import OWN_METHOD, CompressionRun, finish_alone, repository_of


class DistillPruneTrainer(DistillationTrainer):
    """Distils `teacher` into `model`, and prunes it to `budget` if it has gates.

    Args:
        model: The student: a gated model or a compact encoder, which trains in place, or any other model or a path.
        teacher: A model, a folder or a Hub id. It stays frozen.
        args: `DistillPruneArguments`, or plain `TrainingArguments` for their defaults.
        train_dataset, eval_dataset: Anything that `compress` takes as `data`.
        objective: Default: DPHuBERT's layer-to-layer loss.
        budget: Required for a gated student.
        **kwargs: Passed to `Trainer`, such as `callbacks`.

    Attributes:
        student: The encoder that trains. `finalized()` and `save_model()` give it sliced to the budget.
    """

    run: CompressionRun | None = None  # the one that has trained it, if any
    _result: tuple[int, CompressionResult] | None = None  # with the step at which it was made

    def finish(self, method: str | None = None, reference: str = "") -> CompressionResult:
        """End as `compress` does: save the student, measure it, and write its report and its model card.

        They go to `args.output_dir`, or to the folder of the `CompressionRun` that trained it. The verdict is taken on
        the `eval_dataset`. Every process must call it. With `push_to_hub`, it also pushes.

        Args:
            method, reference: The method's name and its paper, for the card. A `CompressionRun` has its own.
        """
        result = self._finished(method, reference)
        if self.args.push_to_hub and self.args.should_save and result.url is None:
            result.url = self._push(result.output_dir)
        return result

    def _finished(self, method: str | None = None, reference: str = "") -> CompressionResult:
        is_current = self._result is not None and self._result[0] == self.state.global_step and method is None
        if self._result is None or not is_current:
            result = self.run.finish(self) if self.run else finish_alone(self, method or OWN_METHOD, reference)
            self._result = (self.state.global_step, result)
        return self._result[1]

    def create_model_card(self, *args: object, **kwargs: object) -> None:
        """Write the card, with the student and the report that it describes. Its facts are measured, and not given."""
        self._finished()

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        **kwargs: object,
    ) -> str | None:
        """Upload the student, its report and its card, and no training state. Returns its address."""
        folder = self._finished().output_dir
        return self._push(folder, commit_message, token, revision) if self.args.should_save else None

    def _push(
        self, folder: Path, message: str | None = None, token: str | None = None, revision: str | None = None
    ) -> str:
        args = self.args
        token = token or args.hub_token
        message = message or "End of training"
        revision = revision or args.hub_revision
        return push(folder, repository_of(args, folder), args.hub_private_repo, token, message, revision)

    def init_hf_repo(self, *args: object, **kwargs: object) -> None:
        """Check that the Hub will take the result, before any training."""
        if self.is_world_process_zero():
            repository = repository_of(self.args, Path(self.args.output_dir))
            self.hub_model_id = require_access(repository, self.args.hub_private_repo, self.args.hub_token)
            require_valid_metadata(inherited_metadata(self.teacher.name), self.args.hub_token)

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        """Nothing to push: a training state holds the gates and the objective, and is no model that loads."""
