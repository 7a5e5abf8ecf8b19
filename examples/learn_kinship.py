"""Learns a weight for each marker of a kinship, by optax, through the REML fit. The data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxblock as jb

jax.config.update("jax_enable_x64", True)

# 80 lines in two plots each. Only the first three of 30 markers act.
rng = np.random.default_rng(0)
markers = rng.binomial(2, 0.5, (80, 30)) - 1.0
lines = np.repeat(np.arange(80), 2)
y = markers[lines, :3].sum(1) + rng.normal(size=160)


def loss(logits):
    """Minus the restricted log-likelihood, at the REML estimates for these marker weights."""
    kinship = markers * jax.nn.softmax(logits) @ markers.T
    design = jb.Design.from_codes(random={"line": lines}, kinship={"line": kinship})
    return -jb.solve(design, y).loglik


optimiser = optax.adam(0.2)


@jax.jit
def step(logits, state):
    value, gradient = jax.value_and_grad(loss)(logits)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(logits, updates), state, value


logits = jnp.zeros(30)
state, values = optimiser.init(logits), []
for _ in range(60):
    logits, state, value = step(logits, state)
    values.append(value)

print(f"The log-likelihood rose from {-values[0]:.1f} to {-values[-1]:.1f}.")
print("The heaviest markers:", sorted(np.argsort(logits)[-3:].tolist()))
