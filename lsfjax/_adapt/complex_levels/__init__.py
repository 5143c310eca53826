"""The searches for the levels of a complex potential and for resonances.

Nothing counts complex levels as Sturm's theorem counts real ones. So coarse contours first give all eigenvalues in a
region of the plane of energies, other contours confirm them, and a last mesh is refined for just those levels.
"""
