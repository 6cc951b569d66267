"""What all values share, and what is done with unusual and with bad input."""

import math

import numpy as np
import pytest
import torch
from common import F64, close, lines, motors, planes, randn

import torchrga as rga
from torchrga import Line, Motor, Plane, Point

SIZES = {Point: 4, Line: 6, Plane: 4, Motor: 8}
every_type = pytest.mark.parametrize("kind", SIZES)
Z = Line.from_point_direction([0.0, 0, 0], [0, 0, 1])


@every_type
def test_shapes_and_indices_leave_out_the_components(kind):
    tensor = randn(2, 3, SIZES[kind])
    x = kind(tensor)
    assert x.tensor is tensor and x.shape == (2, 3) and len(x) == 2
    assert repr(x).startswith(f"{kind.__name__}(tensor(")
    close(x[..., 1], tensor[:, 1])
    close(x[:, None], tensor[:, None])
    close(x[tensor[..., 0] > 0], tensor[tensor[..., 0] > 0])
    close(x.reshape(-1), tensor.flatten(0, 1))
    close(rga.stack(list(x), -1), tensor.transpose(0, 1))
    close(rga.cat([x, x], -1), torch.cat([tensor, tensor], 1))
    with pytest.raises(IndexError, match="batch shape"):
        x[0, 0, 0]
    with pytest.raises(TypeError, match="a single"):
        list(x[0, 0])


def test_a_compiled_loop_over_a_value():
    def product(motors):
        return [motor.inverse() for motor in motors]

    x = motors(3)
    close(rga.stack(torch.compile(product, fullgraph=True, backend="eager")(x)), x.inverse())


def test_a_data_loader_pins_values(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda x: -x)  # pinning needs a GPU's driver
    x = motors(3)
    close(torch.utils.data._utils.pin_memory.pin_memory({"pose": x})["pose"], -x.tensor)


@every_type
def test_a_value_stays_attached_to_the_graph(kind):
    tensor = randn(3, SIZES[kind]).requires_grad_()
    x = kind(tensor)
    rga.cat([rga.stack([x[0], x[1]]), x.reshape(3, 1)[2]]).to(torch.float32).tensor.sum().backward()
    close(tensor.grad, 1)
    assert not x.detach().tensor.requires_grad


@every_type
def test_unitize_makes_any_numbers_valid(kind):
    x = kind(randn(50, SIZES[kind])).unitize()
    close(x.validate().unitize(), x)
    weight = {Point: slice(3, 4), Motor: slice(4)}.get(kind, slice(3))
    close(x.tensor[:, weight].norm(dim=-1), 1)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (Point([[1, 2, 3, 1], [math.nan, 0, 0, 1]]), "index 1 is not finite"),
        (Plane([[0, 0, 0, 0], [math.inf, 0, 0, 1]]), "index 0 is all zeros"),
        (Line([[[1, 0, 0, 0, 1, 0], [1, 0, 0, 1, 0, 0]]]), r"index \(0, 1\) breaks v · m"),
        (Motor([0, 0, 0, 2, 0, 0, 0, 0]), "unit weight"),
        (Motor([0, 0, 0, 1, 0, 0, 0, 1]), "breaks v · m"),
    ],
)
def test_validate_names_the_first_bad_index_and_the_cause(value, message):
    with pytest.raises(ValueError, match=message):
        value.validate()


def test_named_constructors():
    close(Line.from_points([1, 0, 0], [1, 0, 5]), [0, 0, 1, 0, -1, 0])
    close(Plane.from_points([0, 0, 2], [3, 0, 2], [0, 3, 2]), [0, 0, 1, -2])
    close(Plane.from_point_normal(Point([0, 0, 4, 2]), [0, 0, 9]), [0, 0, 1, -2])
    close(Point([2, 4, 6, 2]).xyz, [1, 2, 3])
    assert Line.from_points([1, 2, 3], [1, 2, 3]).tensor.isnan().all()
    assert Plane.from_points([0, 0, 0], [0.1, 0.2, 0.3], [0.3, 0.6, 0.9]).tensor.isnan().all()


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        read_only,
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(">i4"),
        lambda a: a.tolist(),
        list,
        lambda a: torch.tensor(a).long(),
    ],
)
@pytest.mark.filterwarnings("error")
def test_arrays_and_lists_are_taken_as_they_come(convert):
    array, motor = np.arange(12.0).reshape(4, 3), motors()
    close(motor.apply(convert(array.copy())), motor.apply(torch.tensor(array)))
    close(Point.from_xyz(convert(array.copy())).xyz, array)


def test_dtypes_promote_and_python_numbers_stay_exact(route):
    x, axis = randn(4, 3), lines()
    assert torch.equal(rga.rotate(x, axis, 0.1), rga.rotate(x, axis, torch.tensor(0.1, dtype=F64)))
    assert rga.rotate(x, axis.to(torch.float32), 0.1).dtype == F64
    assert rga.rotate(x.float(), Z, torch.tensor(0.1, dtype=F64)).dtype == torch.float32
    assert Line.from_point_direction([0.1, 0, 0], [0, 0, 1], dtype=F64).moment[1] == -0.1
    assert Motor.identity(2, dtype=torch.float16, device="meta").dtype == torch.float16


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(route, half):
    motor, x = motors(dtype=half), randn(5000, 3, dtype=half)
    assert torch.equal(motor.apply(x), motor.to(torch.float32).apply(x.float()).to(half))


@pytest.mark.parametrize("count", [5, 5000])
def test_autocast_and_tf32_leave_float32_results_alone(route, count):
    layer, x = rga.nn.Rotation(angle=1.0), torch.randn(count, 3, requires_grad=True)

    def results():
        y = layer(x)
        return y, *torch.autograd.grad(y.square()[:, 0].mean(), [x, layer.line, layer.angle])

    expected = results()
    with torch.autocast("cpu", torch.bfloat16):
        lowered = results()
    torch.set_float32_matmul_precision("medium")
    try:
        lowered += results()
    finally:
        torch.set_float32_matmul_precision("highest")
    for a, b in zip(lowered, expected * 2):
        assert a.dtype == torch.float32
        close(a, b, 2e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rga.rotate(randn(5, 4), Z, 1), ValueError, r"\(\.\.\., 3\).*\(5, 4\).*Point"),
        (lambda: rga.rotate(randn(3, 5), Z, 1), ValueError, "transpose"),
        (lambda: rga.rotate(randn(8, 50, 3), Z, randn(8)), ValueError, r"angle\[:, None\]"),
        (lambda: rga.rotate(randn(5, 3), lines(4), 1), ValueError, "does not broadcast"),
        (lambda: rga.rotate(randn(3).to("meta"), Z, 1), ValueError, "device"),
        (lambda: rga.rotate(randn(3), randn(3), 1), TypeError, "axis must be a Line.*from_point"),
        (lambda: rga.rotate(randn(3), planes(), 1), TypeError, "must be a Line, but is a Plane"),
        (lambda: rga.rotate(motors(), Z, 1), TypeError, "compose"),
        (lambda: rga.rotate(randn(3), Z, "90"), TypeError, "angle must be"),
        (lambda: rga.rotate(randn(3), Z, None), TypeError, "angle must be"),
        (lambda: rga.rotate(randn(3) * 1j, Z, 1), TypeError, "real numbers"),
        (lambda: rga.rotate([[1, 2, 3], [4]], Z, 1), ValueError, "no regular list"),
        (lambda: Line(randn(3)), ValueError, r"\(\.\.\., 6\)"),
        (lambda: Point(Z), TypeError, r"\.tensor"),
        (lambda: Z.to(torch.int64), TypeError, "floating-point"),
        (lambda: motors() @ Z, TypeError, "apply"),
        (lambda: rga.stack([Z, planes()]), TypeError, r"values\[1\] must be a Line"),
        (lambda: rga.stack([lines(2), lines(3)]), ValueError, "do not fit"),
        (lambda: rga.cat([]), ValueError, "empty"),
    ],
)
def test_bad_input_gets_an_error_that_names_the_cause(route, call, error, message):
    with pytest.raises(error, match=message):
        call()
