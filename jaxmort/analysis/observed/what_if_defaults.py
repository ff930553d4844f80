"""The ready-made sweep's parameters, apart from it so that the command's help needs no JAX."""

DEFAULTS = {"alpha": -10.0, "beta": 0.1, "delta_alpha": 1.25, "delta_beta": -0.012, "rho": 0.02, "t": 0.0}
"""The female law is exp(alpha + beta x), and the sex ratio exp(delta_alpha + delta_beta x). These are
Jallbjørn and Jarner's Figure 4, at a level near today's."""
