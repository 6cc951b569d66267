"""The joint between two scans that have no correspondences."""
