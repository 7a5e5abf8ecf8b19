"""The pure functions of a design, for JAX programmers."""
