"""Complex levels: those of a complex potential, and resonances, for which the ends of the axis turn into the plane."""
