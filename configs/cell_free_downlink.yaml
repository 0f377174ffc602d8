# The downlink of the cell-free book's running example. Each base station precodes alone, within 200 mW.
# mmimo power-opt --config cell_free_downlink
layout: cell-free
noise_dbm: -94
peak_watts: 0.1  # of the users, whose uplink gives the precoders
direction: downlink
station_watts: 0.2
combiner: lp-mmse  # or l-mmse; centralised: m-mmse, p-mmse, p-rzf
num_drops: 1
