# The textbook's 16 cells, from Rayleigh fading to a strong line of sight.
# mmimo evaluate --config line_of_sight
layout: square
num_antennas: [32]
pilot_reuse: [1]
noise_dbm: -94
power_watts: 0.1
combiner: [m-mmse, mf]
k_factor: [0, 1, 3, 10]
num_drops: 4
