# The highest sum SE. It may switch weak users off. For user weights, add "weights: FILE.npy".
# mmimo power-opt --config sum
objective: sum
