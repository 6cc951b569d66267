"""The reasons for which a fit is not determined, each with the advice that ``explain`` gives."""

from collections.abc import Mapping
from enum import Enum

from torch import Tensor


class Cause(Enum):
    """Stored results identify a cause by its position here, so add new causes at the end."""

    CHANCE = (
        "No more data agree with the answer than would by chance. If the threshold is below the "
        "noise, raise it, or pass robust=True without one. Otherwise the data may be unrelated."
    )
    OUTLIERS = "The tracks jump, and such outliers mislead least squares. Pass robust=True."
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


_POSITIONS = {cause: position for position, cause in enumerate(Cause)}
Causes = Mapping[Cause, Tensor]  # for each cause that was tested, the items to which it applies


def as_mask(causes: Causes) -> Tensor:
    """Booleans ``(..., len(Cause))``."""
    first = next(iter(causes.values()))
    mask = first.new_zeros(*first.shape, len(Cause))
    for cause, applies in causes.items():
        mask[..., _POSITIONS[cause]] = applies
    return mask


def describe(mask: Tensor, determined: Tensor) -> str:
    """One line for each cause in ``mask``. For a batch, each line begins with a count of items."""
    counts = mask.reshape(determined.numel(), mask.shape[-1]).sum(0).tolist()
    lines = [(count, cause.value) for count, cause in zip(counts, Cause) if count]
    if not lines and not determined.all():
        lines = [(int((~determined).sum()), "The fit is not determined. It records no cause.")]
    if not determined.dim():
        return "\n".join(text for _, text in lines)
    return "\n".join(f"{count} of {determined.numel()}: {text}" for count, text in lines)
