# A table of gains, with what the file lacks. The path is relative to this file. See docs/files.md.
# mmimo power-opt --config own_network
network: own_network.csv
unit: db
num_antennas: 16
num_pilots: 4
bandwidth_hz: 20.0e+6
noise_figure_db: 7
peak_dbm: 23
