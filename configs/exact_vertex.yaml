# The exact four-point vertex at strong coupling and under bias. Run it with:
#   keldysh-jax heom configs/exact_vertex.yaml
model: {U: 8.0, T: 0.1, bias: 2.0}
accuracy: 0.03
heom: {vertex: true}
output: results/exact_vertex
