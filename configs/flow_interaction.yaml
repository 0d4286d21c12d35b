# The interaction flow: the layer at lambda solves the model with lambda^2 U.
# Run it with:  keldysh-jax flow configs/flow_interaction.yaml
model: {U: 1.5, delta: 1.0, T: 0.015}
flow: {regulator: interaction, start: 0.1, loops: 3, save_at: [0.5, 0.75]}
output: results/flow_interaction
