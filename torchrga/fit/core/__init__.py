"""What all fits share. Read ``estimator`` and then ``driver``.

Everything here is in float64, on a batch that has been flattened to one dimension B. An "error" is
a squared residual, and its "rank" the count of numbers in that residual.
"""
