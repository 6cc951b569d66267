"""``fit_axis``: the hinge behind a motion."""
