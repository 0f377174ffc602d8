# The running example of Foundations of User-Centric Cell-Free Massive MIMO: 100 base stations serve 40 users together.
# Power control buys fairness here, and almost nothing on the mean. So the objective is max-min.
# mmimo power-opt --config cell_free
layout: cell-free
num_stations: 100
num_users: 40
num_antennas: 4
num_pilots: 10
noise_dbm: -94
peak_watts: 0.1
combiner: m-mmse  # or p-mmse, p-rzf, mf, l-mmse, lp-mmse
objective: max-min
num_drops: 1
