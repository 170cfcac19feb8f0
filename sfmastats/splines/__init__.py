"""B-spline bases, the constraint rows of a shape, and roughness penalties."""
