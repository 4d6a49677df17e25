"""PyTorch modules, read by running their forward pass. torch is imported only once it is needed."""

from typing import TYPE_CHECKING

from loopcert.systems import BranchedNetwork, Network

if TYPE_CHECKING:
    import torch

    from loopcert.importers.torch.rows import Inputs


def from_torch(
    *modules: "torch.nn.Module", inputs: "Inputs" = None, output: str | int | None = None
) -> Network | BranchedNetwork:
    """The controller that these modules compute in a row, such as any one module, or an `LSTM` and its read-out.

    inputs: the number of inputs, an example of one sample, or a tuple of examples for the first module's arguments.
    output: the name or index of u, if the last module has several results.

    A state that `forward` takes and returns is passed on from each plant step to the next.
    """
    from loopcert.importers.torch.reading import read

    return read(modules, inputs, output)
