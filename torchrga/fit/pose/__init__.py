"""``fit_motor`` (registration.py) and ``fit_camera`` (pnp.py), on the classes of problem.py."""
