"""One module for each command, named after it.

Its docstring's first line is its summary, and the rest its description. It has `EXAMPLES`,
`add_arguments(parser)` and `run(args)`, and imports JAX and pandas inside `run` only, so that help is quick.
"""
