"""Reads the name of a convention of Euler angles."""

from ..formulas.euler import Axes


def read_axes(axes: object, least: int) -> tuple[Axes, bool]:
    """The three axes, and whether they are extrinsic. A shorter name is padded with x."""
    name = axes.lower() if isinstance(axes, str) else ""
    is_valid = least <= len(name) <= 3 and all(letter in "xyz" for letter in name)
    if not is_valid or axes not in (name, name.upper()) or any(2 * x in name for x in "xyz"):
        count = "three" if least == 3 else "one to three"
        raise ValueError(
            f"axes must be {count} of the letters x, y and z, with none twice in a row, but is "
            f'{axes!r}. Use lower case for fixed axes, as in "xyz" for roll, pitch and yaw, or '
            'upper case for axes that rotate with the body, as in "ZYX".'
        )
    i, j, k = ["xyz".index(letter) for letter in (name + "xx")[:3]]
    return (i, j, k), axes == name
