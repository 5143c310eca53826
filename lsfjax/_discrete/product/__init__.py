"""The paper's mesh in several dimensions: a product of little sinc functions, with plane waves on a ring."""
