# The running example of Massive MIMO Networks: 16 square cells, with correlated fading.
# mmimo power-opt --config textbook
layout: square
users_per_cell: 10
pilot_reuse: 4  # 1, 2 or 4
num_antennas: 100
coherence_symbols: 200
shadowing_db: 10
spread_deg: 10
noise_dbm: -94
peak_watts: 0.1
num_drops: 1
