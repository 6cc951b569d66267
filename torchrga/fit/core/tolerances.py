"""The small numbers of the fits. Weights sum to 1, and the data have been scaled to size 1."""

# The rounding of a cost or a Hessian in float64: some fifty times its epsilon.
ROUNDING = 1e-14
# A step that promises less leaves the answer right to about 1e-11.
CONVERGED = 1e-22
# A smaller fall of the cost is lost in ROUNDING, and is measured by the slopes instead.
BLIND = 1e-12
# Central differences are best at a step of about ∛epsilon...
PROBE = 1e-5
# ...and then give a Hessian to this, relative to its trace. A softer direction counts as free.
SINGULAR = 1e-10
# Beside the largest, a smaller weight stands for a noise 100,000 times as large: no measurement.
NEGLIGIBLE = 1e-10
# Keeps 0 / 0 out, and its square does not underflow.
TINY = 1e-100
