# The best block length at 0, 27 and 54 km/h, for a carrier of 2 GHz and symbols of 10 µs.
# mmimo evaluate --config mobility
num_cells: 28
combiner: [m-mmse]
doppler: [0, 5.0e-4, 1.0e-3]
coherence_symbols: [100, 200, 300, 500, 800]
num_drops: 8
