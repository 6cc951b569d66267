"""``fit_motor`` and ``fit_camera``. Begin with fits.py."""
