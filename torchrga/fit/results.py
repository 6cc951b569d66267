"""What the fits return, and the causes for which a fit is not determined."""

import dataclasses
import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Generic, Literal, TypeAlias, TypeVar

import torch
from torch import Tensor
from typing_extensions import Self

from .._arguments.types import Device, Dtype
from .._torch_internals import map_tensors, register_fields
from .._values.batch import Index
from ..elements import Line, Plane, Point
from ..formulas.vectors import cross
from ..motor import Motor

Reference = TypeVar("Reference", bound=Tensor | Point | Line | Plane | Motor, covariant=True)
JointKind: TypeAlias = Literal["fixed", "prismatic", "revolute", "screw", "ball", "free"]
_LINE_WIDTH = 80  # of an explanation in a printed result


class Cause(Enum):
    """Stored results identify a cause by its position here, so add new causes at the end."""

    CHANCE = (
        "No more data agree with the answer than would by chance. If the threshold is below the "
        "noise, raise it, or pass robust=True without one. Otherwise the data may be unrelated."
    )
    OUTLIERS = (
        "A few residuals are far beyond the others, and such outliers mislead least squares. Pass "
        "robust=True, or leave them out."
    )
    UNEXPLAINED_MARKERS = (
        "Too many markers are on neither part: several parts move, or the markers are not rigid. "
        "Pass only the markers on both sides of one joint, and check that the shape is "
        "(frames, markers, 3)."
    )
    UNEXPLAINED_MOTION = (
        "The observations that the joint does not explain move together, so they are no random "
        "outliers. Fit the markers or the frames of each motion separately."
    )
    TOO_FEW = (
        "Too few observations are left to check the model. Add data, or a longer stretch of motion."
    )
    DEGENERATE = (
        "A large change of the answer fits about as well: the motion is too small for the noise, "
        "or the geometry is degenerate, as collinear points are for a pose and a slide is for an "
        "axis. Add data in other directions, or pass robust=True if there are outliers."
    )
    OTHER_MINIMUM = (
        "A clearly different answer fits about as well. Add data that tell the two apart, or, for "
        "a pose, pass init= to choose."
    )
    OTHER_CONSENSUS = (
        "About as many data agree on a second motion. Pass init= to choose one, or fit the two "
        "sets separately."
    )
    OTHER_KIND = (
        "Another kind of joint fits clearly better, or the data do not decide between two kinds. "
        "Compare rms_by_kind, and record a larger motion."
    )
    UNLINKED = (
        "Some frames share no marker with the others, so their angles are unrelated. Fit each "
        "stretch separately, or pass angle=."
    )
    NOT_CONVERGED = "The solver ran out of steps. The data are probably close to degenerate."
    UNEXPLAINED_CHANGE = (
        "No hinge or slide explains enough of what changed between the scans. Crop both scans to "
        "the object, and take them with no hand in view."
    )
    BASE_MOVED = (
        "Too little of the two scans coincides: the sensor or the whole object has moved. Register "
        "the scans to one frame first."
    )
    OTHER_JOINT = (
        "A joint of another kind, axis or angle explains the scans about as well. Pass kind=, or "
        "take a scan at another opening."
    )
    MIRRORED = (
        "The points or pixels look mirrored: their mirror image fits clearly better. Check "
        "that pixels are (x, y) with y down, not (row, column), and that frames are right-handed."
    )
    OTHER_MODEL = (
        "One hinge does not explain the motion: a screw, two hinges or a free body fit several "
        "times better. Try fit_joint, or fit each part or stretch of the motion separately."
    )
    UNPOSED_BASE = (
        "Two markers move together, and may be on a base that moves. Its pose needs three markers. "
        "Add one, or, if the base is still, leave those two out."
    )


Causes = Mapping[Cause, Tensor]  # for each cause that was tested, the items to which it applies


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What all results share. Each is a pytree of its tensors."""

    def __getitem__(self, index: Index) -> Self:
        """The results at an index into the batch dimensions."""
        determined: Tensor = vars(self)["determined"]
        if not determined.dim():
            raise TypeError(f"this {type(self).__name__} is one fit, and no batch of them.")
        count = determined.numel()
        indices = torch.arange(count, device=determined.device).view(determined.shape)[index]
        return self._map(lambda x: x.flatten(0, determined.dim() - 1)[indices])

    def explain(self) -> str:
        """Why the fit is not determined, and what to try; "" if it is determined.

        There is one line for each cause. For a batch, each line says to how many items it applies.
        """
        mask, determined = vars(self)["_causes"], vars(self)["determined"]
        counts = mask.reshape(determined.numel(), mask.shape[-1]).sum(0).tolist()
        lines = [(count, cause.value) for count, cause in zip(counts, Cause) if count]
        if not lines and not determined.all():
            lines = [(int((~determined).sum()), "The fit is not determined. It records no cause.")]
        if not determined.dim():
            return "\n".join(text for _, text in lines)
        return "\n".join(f"{count} of {determined.numel()}: {text}" for count, text in lines)

    def detach(self) -> Self:
        """The same result, detached from the graph."""
        return self._map(Tensor.detach)

    def to(self, *args: Device | Dtype | Tensor, **kwargs: object) -> Self:
        """The result on another device or in another dtype. Masks and labels keep their dtype.

        The arguments are those of ``Tensor.to``.
        """

        def convert(x: Tensor) -> Tensor:
            moved = x.to(*args, **kwargs)  # type: ignore[call-overload]
            return moved if x.is_floating_point() else x.to(moved.device)

        return self._map(convert)

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return dataclasses.replace(self, **map_tensors(function, dict(vars(self))))

    def __setstate__(self, state: dict[str, object]) -> None:
        """Format 1 has no ``converged``, and format 2 no ``scale`` and no causes."""
        vars(self).update(state)
        determined, rms = vars(self)["determined"], vars(self)["rms"]
        defaults = {
            "converged": torch.ones_like(determined),
            "scale": torch.ones_like(rms),
            "_causes": determined.new_zeros(*determined.shape, 0),
        }
        for name in defaults.keys() & self.__dataclass_fields__.keys() - state.keys():
            vars(self)[name] = defaults[name]

    def _table(self, rows: dict[str, str]) -> str:
        body = "".join(f"  {name + ':':<13}{text}\n" for name, text in rows.items())
        for line in self.explain().splitlines():
            body += textwrap.indent(textwrap.fill(line, _LINE_WIDTH), "  ") + "\n"
        return f"{type(self).__name__}(\n{body})"


@dataclass(frozen=True, eq=False, repr=False)
class AxisFit(Result, Generic[Reference]):
    """The answer of ``fit_axis``, for a batch ``(...)`` of T frames of N markers.

    Attributes:
        axis: unitized Lines ``(...)``.
        angle: ``(..., T)`` in radians, from the first frame with data; NaN in frames with none.
        reference: the markers ``(..., N)`` in that frame, of the kind of the tracks.
        rms: ``(...)``, of the inliers' residuals, in the data's units.
        inliers: booleans with the batch shape of the tracks.
        direction_std: ``(...)``, the expected rms error of the direction, in radians.
        position_std: ``(...)``, that of the axis's position near the data. Neither has a gradient.
        determined: ``(...)``, whether the answer can be trusted. ``explain()`` says why not.
        converged: ``(...)``, false where the solver ran out of steps. It is then not determined.
    """

    axis: Line
    angle: Tensor
    reference: Reference
    rms: Tensor
    inliers: Tensor
    direction_std: Tensor
    position_std: Tensor
    determined: Tensor
    converged: Tensor
    _causes: Tensor

    def __repr__(self) -> str:
        if self.rms.dim():
            return self._table(_quality(self))
        foot = cross(self.axis.direction, self.axis.moment)
        rows = {
            "direction": f"{text(self.axis.direction)} ± {degrees(self.direction_std)}",
            "through": f"{text(foot)} ± {text(self.position_std)}",
            "angle": span(self.angle, degrees),
        }
        return self._table(rows | _quality(self))


@dataclass(frozen=True, eq=False, repr=False)
class MotorFit(Result):
    """The answer of ``fit_motor`` and ``fit_camera``, for a batch ``(...)`` of N correspondences.

    Attributes:
        motor: unitized Motors ``(...)``.
        rms: ``(...)``, of the inliers' residuals, in the data's units or in pixels.
        inliers: booleans ``(..., N)``.
        covariance: ``(..., 6, 6)``, of the twist ``(motor @ truth.inverse()).log()``. It carries
            no gradient.
        determined: ``(...)``, whether the answer can be trusted. ``explain()`` says why not.
        converged: ``(...)``, false where the solver ran out of steps. It is then not determined.
        scale: ``(...)``, the factor s in ``target ≈ motor.apply(s * source)``. It is 1 unless
            ``fit_motor`` was given ``scale=True``.
    """

    motor: Motor
    rms: Tensor
    inliers: Tensor
    covariance: Tensor
    determined: Tensor
    converged: Tensor
    scale: Tensor
    _causes: Tensor

    def __repr__(self) -> str:
        if self.rms.dim():
            return self._table(_quality(self))
        axis, angle, _ = self.motor.as_screw()
        std = self.covariance.diagonal()[:3].sum().sqrt()
        rows = {
            "turn": f"{degrees(angle)} ± {degrees(std)} about {text(axis.direction)}",
            "translation": text(self.motor.as_translation()),
        }
        if self.scale != 1:
            rows["scale"] = text(self.scale)
        return self._table(rows | _quality(self))


@dataclass(frozen=True, eq=False, repr=False)
class JointFit(Result):
    """The answer of ``fit_joint`` and ``fit_joint_from_scans``. What a kind lacks is NaN.

    Attributes:
        kind: "fixed", "prismatic", "revolute", "screw", "ball" or "free".
        part: ``(N,)``, for each marker or point of ``before``: 0 base, 1 moving, −1 neither.
        axis: a unitized Line. That of a slide goes through the moving part.
        center: ``(3,)``, a ball's centre, and else the axis's point nearest to the moving part.
        angle: ``(T,)``, or ``()`` for scans: the rotation in radians since the first frame.
        distance: likewise, the slide along the axis, in the data's units.
        motor: likewise, the whole motion of the moving part against the base.
        rms: of the moving part's residuals in the base's frame, in the data's units.
        rms_by_kind: the same for each kind that was tried.
        direction_std: the expected rms error of the axis's direction, in radians.
        position_std: that of ``center``, across the axis. Neither carries a gradient.
        determined: whether the answer can be trusted. ``explain()`` says why not.
        converged: false if the solver ran out of steps. The fit is then not determined.
    """

    kind: JointKind
    part: Tensor
    axis: Line
    center: Tensor
    angle: Tensor
    distance: Tensor
    motor: Motor
    rms: Tensor
    rms_by_kind: dict[JointKind, Tensor]
    direction_std: Tensor
    position_std: Tensor
    determined: Tensor
    converged: Tensor
    _causes: Tensor

    def __repr__(self) -> str:
        base, moving, neither = (int((self.part == label).sum()) for label in (0, 1, -1))
        rows = {"kind": self.kind, "parts": f"{base} base, {moving} moving, {neither} neither"}
        if self.axis.direction.isfinite().all():
            rows["direction"] = f"{text(self.axis.direction)} ± {degrees(self.direction_std)}"
        if self.center.isfinite().all():
            name = "center" if self.kind == "ball" else "through"
            rows[name] = f"{text(self.center)} ± {text(self.position_std)}"
        if self.kind not in ("fixed", "prismatic"):
            rows["angle"] = span(self.angle, degrees)
        if self.kind in ("prismatic", "screw"):
            rows["distance"] = span(self.distance, text)
        rows["rms"] = text(self.rms)
        rows["by kind"] = ", ".join(f"{kind} {text(x)}" for kind, x in self.rms_by_kind.items())
        return self._table(rows | {"determined": str(bool(self.determined))})


register_fields(JointFit, "kind")
register_fields(AxisFit)
register_fields(MotorFit)


def text(x: Tensor) -> str:
    return f"({', '.join(map(text, x))})" if x.dim() else f"{x.item():.4g}"


def degrees(angle: Tensor) -> str:
    return f"{math.degrees(angle.item()):.4g}°"


def span(series: Tensor, word: Callable[[Tensor], str]) -> str:
    if not series.dim():
        return word(series)
    known = series.detach().nan_to_num()
    return f"{word(known.min())} to {word(known.max())} in {len(known)} frames"


def _quality(fit: "AxisFit[Tensor | Point | Line | Plane | Motor] | MotorFit") -> dict[str, str]:
    rms = fit.rms.detach()
    if rms.dim():
        rows = {
            "batch": str(tuple(rms.shape)),
            "rms": f"{text(rms.min())} to {text(rms.max())}" if rms.numel() else "none",
            "determined": f"{int(fit.determined.sum())} of {rms.numel()}",
        }
    else:
        rows = {"rms": text(rms), "determined": str(bool(fit.determined))}
    if not fit.converged.all():
        rows["converged"] = f"{int(fit.converged.sum())} of {rms.numel()}"
    return rows | {"inliers": f"{int(fit.inliers.sum())} of {fit.inliers.numel()}"}
