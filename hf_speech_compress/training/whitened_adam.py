"""Adam in coordinates where each linear layer's inputs are centred and white.

A trained Transformer's activations have a large mean and a few large directions. Plain Adam moves every weight about
equally far, and those moves add up along such directions, which holds its rate far below what the others could take.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from ..devices import in_fp64
from ..modeling.compact_matmul import matmul
from ..numerics.moments import Moments

MAX_WHITENED = 1024  # wider inputs are only centred and scaled
DAMPING = 0.05  # added to the eigenvalues of the inputs' correlation matrix
VECTOR_SHARE = 0.3  # the step of a norm's gain or another lone tensor, relative to its size


class _LinearStatistics:
    def __init__(self) -> None:
        self.inputs = Moments()
        self.means = list[Tensor]()
        self.squares = list[Tensor]()
        self.outputs = list[Tensor]()

    def __call__(self, module: nn.Module, inputs: tuple[Tensor, ...], outputs: Tensor) -> None:
        rows = inputs[0].detach().float().flatten(0, -2)
        self.means.append(rows.mean(0))
        self.squares.append(rows.square().mean(0))
        self.outputs.append(outputs.detach().float().flatten(0, -2).var(0, False))
        if rows.shape[1] <= MAX_WHITENED:
            self.inputs.add(rows)

    def coordinates(self) -> dict[str, Tensor]:
        mean, square, outputs = (torch.stack(values).mean(0) for values in (self.means, self.squares, self.outputs))
        variance = (square - mean.square()).clamp(min=0)
        whitening = (variance + DAMPING * variance.median() + 1e-3 * variance.mean() + 1e-12).rsqrt()
        if self.inputs.count:
            values, vectors = torch.linalg.eigh(in_fp64(self.inputs.covariance() * whitening * whitening[:, None]))
            whitening = whitening[:, None] * (vectors * (values.clamp(min=0) + DAMPING).rsqrt()).float().to(mean.device)
        reach = (outputs + 0.1 * outputs.median()).sqrt() / len(mean) ** 0.5
        return {"mean": mean, "whitening": whitening.contiguous(), "reach": reach}


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """A `matrix` of one dimension is a diagonal."""
    return rows * matrix if matrix.dim() == 1 else matmul(rows, matrix.t(), None)


class WhitenedAdam(torch.optim.Optimizer):
    """The rate is about how far one step moves each linear layer's outputs, as a share of their deviation.

    The coordinates are part of its state, so they are saved and resumed with it. Call `calibrate` before a first step.
    """

    def __init__(
        self, model: nn.Module, parameters: Iterable[nn.Parameter], lr: float, betas: tuple[float, float]
    ) -> None:
        super().__init__(list(parameters), {"lr": lr, "betas": betas})
        whitened = set(self.param_groups[0]["params"])
        linears = (module for module in model.modules() if isinstance(module, nn.Linear))
        self._linears = {
            linear.weight: linear for linear in linears if linear.weight in whitened and linear.bias in whitened
        }

    @torch.no_grad()
    def calibrate(self, run_model: Callable[[], object]) -> None:
        statistics = {weight: _LinearStatistics() for weight in self._linears}
        with ExitStack() as hooks:
            for weight, linear in self._linears.items():
                hooks.enter_context(linear.register_forward_hook(statistics[weight]))
            run_model()
        for parameter in self.param_groups[0]["params"]:
            found = statistics.get(parameter)
            size = VECTOR_SHARE * parameter.square().mean().sqrt().clamp(min=1e-3)
            inputs = parameter[0].numel() if parameter.dim() > 1 else 1
            self.state[parameter] = found.coordinates() if found and found.means else {"reach": size / inputs**0.5}

    def _adam(self, state: dict[str, Any], gradient: Tensor, remember: bool) -> Tensor:
        """Adam's direction, of size about 1. `gradient` is overwritten."""
        if not remember:
            return gradient.sign_()
        if "step" not in state:
            state.update(step=0, first=torch.zeros_like(gradient), second=torch.zeros_like(gradient))
        state["step"] = step = int(state["step"]) + 1
        beta1, beta2 = self.param_groups[0]["betas"]
        state["first"].lerp_(gradient, 1 - beta1)
        state["second"].mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        root = torch.sqrt(state["second"], out=gradient).add_(1e-15)
        return torch.div(state["first"], root, out=root).mul_((1 - beta2**step) ** 0.5 / (1 - beta1**step))

    @torch.no_grad()
    def move(self, rate: float, remember: bool = True) -> None:
        """One step. Without `remember` it is a first step that leaves no trace here, and the gradients stay."""
        biases = {linear.bias for weight, linear in self._linears.items() if "mean" in self.state[weight]}
        for parameter in self.param_groups[0]["params"]:
            state = self.state[parameter]
            if parameter.grad is None or parameter in biases:
                continue
            if "mean" not in state:
                parameter.addcmul_(self._adam(state, parameter.grad.clone(), remember), state["reach"], value=-rate)
                continue
            bias = self._linears[parameter].bias
            whitening = state["whitening"]
            reach = state["reach"]
            assert bias.grad is not None
            gradient = _times(torch.addr(parameter.grad, bias.grad, state["mean"], alpha=-1), whitening)
            change = _times(self._adam(state, gradient, remember), whitening.t()).mul_(-rate * reach[:, None])
            parameter.add_(change)
            bias.sub_(change @ state["mean"] + rate * reach * self._adam(self.state[bias], bias.grad.clone(), remember))

    def step(self, closure: None = None) -> None:  # type: ignore[override]
        self.move(self.param_groups[0]["lr"])
