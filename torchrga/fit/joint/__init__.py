"""``fit_axis`` and ``fit_joint``. Begin with fits.py."""
