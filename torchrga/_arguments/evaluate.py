"""From the arguments of a fused operation, as users give them, to the kernel or the formulas."""

from ..formulas.motors import radians
from ..kernel import dispatch
from ..kernel.operation import CONSTANTS, Operation, Result
from .convert import cast, gather
from .types import Arg, Device, Dtype


def evaluate(
    operation: Operation[Result],
    *inputs: object,
    degrees: bool = False,
    dtype: Dtype = None,
    device: Device = None,
) -> Result:
    """Run an operation on unchecked inputs. With ``degrees``, the second is an angle in those."""
    if not degrees and dtype is None and device is None:
        return dispatch.run_unchecked(operation, inputs, _convert_and_run)
    return _convert_and_run(operation, inputs, degrees, dtype, device)


def _convert_and_run(
    operation: Operation[Result],
    inputs: tuple[object, ...],
    degrees: bool = False,
    dtype: Dtype = None,
    device: Device = None,
) -> Result:
    args = [
        Arg(name, x, size, follows=name in CONSTANTS)
        for (name, size), x in zip(operation.inputs.items(), inputs)
    ]
    tensors, dtype = gather(*args, dtype=dtype, device=device)
    if degrees:
        tensors[1] = radians(tensors[1])
    return cast(dispatch.run(operation, *tensors), dtype)
