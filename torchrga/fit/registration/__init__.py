"""``fit_motor``: the rigid motion that puts points, lines and planes onto each other."""
