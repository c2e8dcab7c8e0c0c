"""The experiments of Yi, Cortés and Atanasov, in float64."""

import jax

jax.config.update("jax_enable_x64", True)
