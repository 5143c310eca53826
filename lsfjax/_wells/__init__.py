"""Wells of a potential on several axes, and the lowest state that each of them can hold."""
