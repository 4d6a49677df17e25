"""The `cone` engine, for a small loop whose equilibrium lies where an activation is not differentiable."""
