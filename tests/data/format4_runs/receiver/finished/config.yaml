# mmimo learned-receiver --config config.yaml
bits_per_symbol: 4
num_steps: 4
batch_size: 8
learning_rate: 0.01
num_rounds: 1
width: 4
snr_db:
- 0.0
seed: 0
test_drops: 2
layout: hex
users_per_cell: 2
pilot_reuse: 1
num_antennas: 8
coherence_symbols: 40
num_cells: 3
shadowing_db: 2.23606797749979
pathloss_exponent: 3.7
gain_at_1m_db: 0.0
noise_power: 1.0
format_version: 2
