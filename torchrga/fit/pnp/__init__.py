"""``fit_camera``: a camera's pose from points (PnP) and lines, by their reprojection error."""
