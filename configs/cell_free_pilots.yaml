# Pilots and powers in the cell-free book's example, with half as many pilots. The clusters follow the pilots.
# mmimo power-opt --config cell_free_pilots
layout: cell-free
noise_dbm: -94
num_pilots: 5
peak_watts: 0.1
direction: downlink
station_watts: 0.2
combiner: lp-mmse
pilot_allocation: optimize
num_drops: 1
