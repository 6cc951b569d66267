"""The pipeline that all fits share. Read ``protocols`` first, and then ``driver``.

Everything here is in float64, on a batch that has been flattened to one dimension B. An "error" is
the squared length of a residual, and its "rank" is the number of independent components in it.
"""
