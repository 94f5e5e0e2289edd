"""The PyTorch back end. The others subclass it, and override what they do faster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

from torch import Tensor

from gfra_torch.core.estimate import Compiled
from gfra_torch.core.tensors import packed, unpacked
from gfra_torch.ops import formulas, gradient
from gfra_torch.ops.backend import Arriving, Gradients, Problems, Solution, Task
from gfra_torch.ops.formulas import Formula
from gfra_torch.ops.pytorch import forms
from gfra_torch.ops.pytorch.forms import square_root_form
from gfra_torch.ops.rounds import Given, Outcome, Settings

Form = Literal["auto", "table", "factored", "active set", "square root"]


@dataclass(frozen=True)
class PyTorch:
    """Any work, on any device.

    Attributes:
        form: Of the posterior. "auto" is the table where that fits, and else the factored form.
    """

    form: Form = "auto"
    #: What an estimate says of it.
    ran: ClassVar[Compiled] = Compiled.NOTHING
    #: Whether it has the operation `rounds`.
    has_rounds: ClassVar[bool] = False

    def unavailable(self, task: Task) -> str | None:
        """Why it can run nothing on this task's device, if it cannot."""
        return None

    def obstacle(self, task: Task) -> str | None:
        """Why it cannot run this task, if it cannot."""
        return None

    def posterior(self, problems: Problems) -> Solution:
        """The first operation. It is differentiable with respect to γ, Z and D."""
        if self.form == "square root":  # the closed form would lose the digits that this keeps
            return square_root_form(problems)
        return gradient.posterior(self, problems)

    def rounds(self, given: Given, settings: Settings) -> Outcome:
        """The second operation. Without it, the modules run the rounds on `posterior`."""
        raise NotImplementedError

    def solve(self, problems: Problems, with_inverse: bool) -> Solution:
        """The posterior's values, with C⁻¹ if a gradient will follow."""
        if self.form == "active set" and not with_inverse:
            return forms.active_set_form(problems)
        return self.reference(problems, with_inverse)

    def reference(self, problems: Problems, with_inverse: bool = False) -> Solution:
        """The same in operations that autograd and `torch.func` can differentiate."""
        has_table = self.form != "factored" and problems.dictionary.has_table
        if problems.columns is None and (has_table or self.form == "table"):
            return forms.table_form(problems)
        return forms.factored_form(problems, with_inverse)

    def gradients(
        self,
        problems: Problems,
        inverse: Tensor,
        solved: Tensor,
        arriving: Arriving,
        with_covariance: bool,
    ) -> Gradients:
        """The posterior's gradients, by the equations in `gradient.py`."""
        dictionary, columns = problems.dictionary, problems.columns
        matched = dictionary.correlate(solved, columns)
        through_energy = dictionary.synthesize(matched * arriving.energy[..., None], columns)
        pull = arriving.solved.add(through_energy, alpha=2)
        weights = dictionary.outer_sum(arriving.precision, columns)
        received, covariance = self.through_inverse(inverse, weights, solved, pull)
        return Gradients(dictionary.quadratic_forms(covariance, columns), received, covariance)

    def through_inverse(
        self, inverse: Tensor, weights: Tensor, solved: Tensor, pull: Tensor
    ) -> tuple[Tensor, Tensor]:
        """V = K·P and C̄ = −K·S·K − (V·Uᴴ + U·Vᴴ)/2, from K, S, U and P."""
        length = solved.shape[-2]
        inverse, weights = unpacked(inverse, length), unpacked(weights, length)
        received = inverse @ pull
        whole = inverse @ weights @ inverse + received @ solved.mH
        return received, packed(whole + whole.mH) / -2

    def elementwise(
        self, formula: Formula, tensors: Sequence[Tensor], *numbers: float
    ) -> tuple[Tensor, ...]:
        """A formula of some tensors and numbers. A back end may fuse it into one pass."""
        return formula(*tensors, *numbers)

    def gamp_input(
        self, variance: Tensor, information: Tensor, mean: Tensor, pull: Tensor, damping: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """GAMP's new x, τx and second moment. It may overwrite `pull`."""
        spread = formulas.gamp_spread(variance, information)
        mean = formulas.gamp_mean(mean, pull, spread[:, :, None], information[:, :, None], damping)
        return mean, spread, mean.square().sum(2) + mean.shape[2] // 2 * spread
