"""The numerical tolerances of the fits, for weights that sum to 1 and data of size 1."""

# The rounding error of a cost or a Hessian in float64: about fifty times the machine epsilon.
ROUNDING = 1e-14
# When a step's predicted decrease is smaller than this, the answer is right to about 1e-11.
CONVERGED = 1e-22
# A smaller difference of two costs is lost in rounding, and is computed from gradients instead.
COST_RESOLUTION = 1e-12
# Central differences are most accurate at a step of about the cube root of the machine epsilon.
DIFFERENCE_STEP = 1e-5
# The accuracy of a Hessian by central differences, relative to its trace. A direction with a
# smaller eigenvalue counts as unconstrained.
SINGULAR = 1e-10
# A weight below this share of the largest stands for 100,000 times the noise, and is no datum.
NEGLIGIBLE = 1e-10
# Added to a denominator to avoid 0 / 0. Its square does not underflow.
TINY = 1e-100
