# The highest SE of the worst user. This takes the most iterations, so it has fewer drops.
# mmimo power-opt --config max_min
objective: max-min
num_drops: 8
