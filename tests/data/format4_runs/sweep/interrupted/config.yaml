# mmimo power-opt --config config.yaml
num_cells: 3
users_per_cell:
- 2
pilot_reuse:
- 1
num_drops: 2
num_antennas:
- 4
- 8
- 16
format_version: 2
