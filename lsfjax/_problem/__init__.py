"""Problems, and how their coefficients are sampled."""
