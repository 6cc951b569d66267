"""The joint between two rigid parts: from a recording of markers, or from two scans."""
