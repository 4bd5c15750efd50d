"""An example simulator: the tip deflection of a steel cantilever, in mm."""

import sys

LENGTH, WIDTH, YOUNG = 500.0, 30.0, 210_000.0  # mm, mm, MPa

load, thickness = map(float, sys.argv[1:])
print("deflection =", 4 * load * LENGTH**3 / (YOUNG * WIDTH * thickness**3))
