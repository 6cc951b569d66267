"""What Point, Line, Plane and Motor are made of. Their public homes are one folder up."""
