"""``fit_axis`` (axis.py) and ``fit_joint`` (joint.py), both on the model of model.py."""
